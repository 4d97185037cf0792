"""Projections as beamlines record them."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.transform import radon

from benchmarks.ct import attenuation, ellipses, projected
from costa.diagnosis.sinogram import find_centre, find_stripes, sinogram_noise
from costa.errors import CostaError
from costa.operators.adapter.adjoint import adjoint_error
from costa.operators.parallel_beam import Geometry, ParallelBeam, WeightedBeam
from costa.restoration.files.ct.slices import line_integrals
from costa.restoration.files.ct.source import survey_projections
from costa.restoration.files.options import Options
from costa.restoration.files.records import Record

pytest.importorskip("finufft")

BINS, CENTRE, RADIUS, DARK = 64, 34.3, 26, 100
SHAPES, ANGLES = ellipses(6, 0), np.pi * np.arange(40) / 40
TRUTH, INTEGRALS = attenuation(SHAPES, BINS, RADIUS), projected(SHAPES, ANGLES, BINS, CENTRE, RADIUS)
BEAM = 2e4 * (1 + 0.3 * np.sin(np.arange(BINS) / 9))


def exposures(integrals, seed=0):
    """(exposures, 2, bins). The second row sees half as dense an object."""
    return np.random.default_rng(seed).poisson(BEAM * np.exp(-integrals[:, None] / [[1], [2]])).astype("uint16") + DARK


def write_scan(name="scan.h5", **changes):
    arrays = {"data": exposures(INTEGRALS), "data_white": exposures(0 * INTEGRALS[:8], 1), "theta": np.degrees(ANGLES)}
    with h5py.File(name, "w") as file:
        for key, array in (arrays | {"data_dark": np.full((3, 2, BINS), DARK)} | changes).items():
            file[f"exchange/{key}"] = array


def error(image, truth=TRUTH):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


pytestmark = pytest.mark.usefixtures("in_own_folder")


@pytest.fixture
def restored(cli):
    def call(source, *flags, output="x.npy"):
        status, printed, errors = cli("restore", source, "-o", output, "--ct", "--json", "--overwrite", *flags)
        assert status == 0, errors
        call.record = json.loads(printed)
        return np.load(output) if output.endswith(".npy") else None

    return call


@given(st.integers(9, 20), st.integers(0, 6), st.floats(3, 8))
def test_the_adjoint_is_true(bins, margin, centre):
    torch.manual_seed(0)
    beam = WeightedBeam(Geometry(7 * torch.rand(5), bins, centre, bins + margin), torch.rand(5, bins))
    assert adjoint_error(beam, torch.zeros(1, 1, bins + margin, bins + margin), torch.zeros(1, 5, bins))[0] < 5e-3


def test_the_projector_agrees_with_the_formula_and_with_scikit_image():
    def sinogram(centre):
        beam = ParallelBeam(Geometry(torch.tensor(ANGLES).float(), BINS, centre, BINS))
        return beam.forward(torch.tensor(TRUTH).float()[None, None])[0].numpy()

    assert error(sinogram(CENTRE), INTEGRALS) < 0.01
    assert error(sinogram(BINS // 2), radon(TRUTH, np.degrees(ANGLES)).T) < 0.01


@given(st.floats(90, 110), st.sampled_from([(15, 1, 80), (60, 2, 80), (180, 1, 170)]), st.integers(0, 99))
def test_the_centre_is_found_within_half_a_pixel(centre, scan, seed):
    views, half_turns, radius = scan
    angles = np.pi * half_turns * np.arange(views) / views
    noise = np.random.default_rng(seed).normal(0.02, 0.005, (1, views, 200))
    sinograms = projected(ellipses(8, seed), angles, 200, centre, radius) + noise
    assert find_centre(sinograms, angles, radius > 100) == pytest.approx(centre, abs=0.5)


@pytest.mark.parametrize("off_the_axis", [0, 0.02])
def test_a_tube_is_not_taken_for_bad_pixels_but_those_are_found(off_the_axis):
    tube = np.array([(off_the_axis, 0, 0.6, 0.6, 0, 2), (off_the_axis, 0, 0.57, 0.57, 0, -2)])
    sinogram = projected(tube, ANGLES, 200, 97.4, 90) + np.random.default_rng(0).normal(0, 0.005, (40, 200))
    sinogram[:, [70, 110, 111]] += (0.05, -0.1, -0.1)
    assert find_stripes(sinogram, 97.4)[1].nonzero()[0].tolist() == [70, 110, 111]


def test_the_weights_give_all_rays_the_noise_of_the_open_beam():
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-np.linspace(3, 4, 300)), (50, 300))
    assert sinogram_noise(*line_integrals(counts, 1e4)) == pytest.approx(0.01, rel=0.15)


def test_a_data_exchange_file_gives_attenuation_per_pixel_with_no_rings(restored):
    counts, flats = exposures(INTEGRALS), exposures(0 * INTEGRALS[:8], 1)
    counts[..., 25], flats[..., 25] = DARK, DARK  # dead
    counts[..., 41] = 0.85 * counts[..., 41]  # with another gain than the flats had
    write_scan(data=counts, data_white=flats)
    slices = restored("scan.h5", "--report")
    assert slices.min() >= 0 and error(slices, np.stack([TRUTH, TRUTH / 2])) < 0.06
    assert "found at 34." in restored.record["notes"][0] and Path("x.npy.report.png").exists()


@pytest.mark.slow
def test_a_tiff_stack_and_a_store_give_the_same(restored):
    zarr = pytest.importorskip("zarr")
    write_scan()
    with h5py.File("scan.h5") as file:
        for name in ("data", "data_white", "data_dark"):
            tifffile.imwrite(f"{name}.tif", file[f"exchange/{name}"][()].astype("uint16"), photometric="minisblack")
    flags = "--flats", "data_white.tif", "--darks", "data_dark.tif", "--angles", "0:175.5"
    restored("data.tif", *flags, "--spacing", "2,2,2", output="x.zarr")
    np.testing.assert_allclose(zarr.open_group("x.zarr")["0"][...].squeeze(), restored("scan.h5"), atol=1e-4)


@pytest.mark.parametrize("sinogram", [INTEGRALS, 500 * np.exp(-INTEGRALS)])
def test_one_sinogram_with_no_flats_may_be_of_counts_or_of_line_integrals(restored, sinogram):
    tifffile.imwrite("sinogram.tif", sinogram.astype("float32"))
    assert error(restored("sinogram.tif", "--centre", CENTRE)) < 0.06


@pytest.mark.slow
def test_a_job_does_not_go_on_with_other_weights_of_the_same_name():
    def job(weights):
        Path("own.pth").write_bytes(weights)
        options = Options(ct=True, denoiser="drunet", weights="own.pth", skip_existing=True)
        return survey_projections(Path("scan.h5"), Path("x.npy"), options, Record()).sink.unfinished

    write_scan()
    (first := job(b"first")).open()
    first.close(keep=True)
    with pytest.raises(CostaError, match="the weights differs"):
        job(b"second").open()


def test_an_object_wider_than_the_detector_gets_no_bright_rim(restored):
    np.save("wide.npy", projected(SHAPES, np.pi * np.arange(90) / 90, BINS, 32, 55))
    middle = np.s_[10:-10, 10:-10]
    assert error(restored("wide.npy", "--centre", 32)[middle], attenuation(SHAPES, BINS, 55)[middle]) < 0.15


def test_an_image_that_is_no_sinogram_gets_a_warning(restored):
    np.save("slice.npy", TRUTH)
    restored("slice.npy")
    assert "may not be parallel-beam" in restored.record["warnings"][0]


def unstored():
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", (4000, 4000, 4000), "f4", chunks=True)


@pytest.mark.parametrize(
    ("make", "flags", "cause"),
    [
        (lambda: h5py.File("scan.h5", "w").close(), [], "exchange/data"),
        (lambda: Path("scan.h5").write_text("text"), [], "neither"),
        (lambda: None, [], "scan.h5"),
        (unstored, [], "next to none"),
        (lambda: write_scan(theta=ANGLES[1:]), [], "39 angles for 40 views"),
        (lambda: write_scan(theta=0 * ANGLES), [], "not all the same"),
        (lambda: write_scan(data_white=np.ones((2, 2, 9))), [], "flats are (2, 9)"),
        (write_scan, ["--centre", "64"], "between 0 and 63"),
        (write_scan, ["--angles", "all"], "FIRST:LAST"),
        (write_scan, ["--mri"], "none of"),
        (write_scan, ["-o", "x.png"], "x.png"),
    ],
)
def test_what_cannot_be_restored_is_named_in_one_line(cli, make, flags, cause):
    make()
    status, _, errors = cli("restore", "scan.h5", "-o", "x.npy", "--ct", *flags)
    assert status == 1 and cause in errors and errors.count("\n") == 1 and not list(Path().glob("*x.*"))
