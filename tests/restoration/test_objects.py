"""Objects are neither erased nor invented, and stars stay stars: through the command, with the shipped weights."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from benchmarks.objects import KEPT, OPTICS, spot_counts
from benchmarks.photon_limited import counting, scenes
from costa.diagnosis.inspection import inspect
from costa.measurement.measurement import Cause, Measurement
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.restoration.solving.lost_objects import lost_objects

SEEING = load_kernel("moffat:3.5,3").numpy()
GRID = np.mgrid[14:150:22, 14:150:22].reshape(2, -1).T


@pytest.fixture
def restored(restore, in_own_folder):
    def call(y, flags):
        np.save("a.npy", y.astype(np.float32))
        record = restore(f"a.npy -o b.npy --overwrite {flags}")
        return np.load("b.npy"), record

    return call


def exposed(light, seed=0):
    return scenes.exposed(light, np.random.default_rng(seed))[0, 0].numpy()


def stars(fluxes, places=GRID):
    scene = np.zeros((160, 160))
    scene[*places.T] = fluxes
    return scene


def said(record):
    return " ".join(record["notes"])


@pytest.mark.slow
def test_optics_that_are_a_fifth_off_are_fitted_and_then_erase_no_spots(restored):
    cell = scenes.spots_beside_a_body(scenes.aberrated(1.12), 7)
    x, record = restored(cell.y, f"{' '.join(OPTICS)} --save-kernel fitted.npy")
    shares, _, false = spot_counts(x, cell)
    assert (shares > KEPT).mean() >= 0.9 and 0.7 < np.median(shares) < 1.3 and not false
    assert "do not fit the data" in said(record) and not record["warnings"]
    x, record = restored(cell.y, f"{' '.join(OPTICS)} --exact-kernel --save-kernel stated.npy")
    assert np.median(spot_counts(x, cell)[0]) < 0.7 and "do not fit" not in said(record) and record["warnings"]
    assert np.load("fitted.npy").max() < 0.9 * np.load("stated.npy").max()


def test_optics_that_fit_stay_as_stated(restored):
    y = scenes.spots_beside_a_body(scenes.aberrated(1.4), 8).y
    assert "do not fit" not in said(restored(y, f"{' '.join(OPTICS)} --solver rl --iterations 1")[1])


def test_an_empty_channel_has_nothing_to_fit_and_stays_as_it_is(restored):
    x, record = restored(np.full((6, 40, 40), 7), " ".join(OPTICS))
    assert (x == 7).all() and "do not fit" not in said(record)


def test_beads_of_another_file_say_how_the_psf_varies_in_images_of_their_size(restored):
    np.save("beads.npy", y := drawn_out_field(0.6))
    flags = "--kernel beads:beads.npy --solver rl --iterations 1"
    assert "changes" in said(restored(y, flags)[1]) and "changes" not in said(restored(y[:100], flags)[1])


def test_a_varying_psf_serves_an_enlarged_result(restored):
    x, record = restored(drawn_out_field(0.6), "--kernel stars --scale 2")
    fluxes, errors = counting.measured(x.reshape(160, 2, 160, 2).mean((1, 3)), GRID)
    assert "changes" in said(record) and fluxes == pytest.approx(5e4, rel=0.07) and errors.max() < 0.15


def test_an_index_mismatch_makes_the_psf_change_with_depth(restored):
    y = exposed(ndimage.gaussian_filter(np.random.default_rng(0).random((30, 24, 24)) ** 20 * 1e4, 1.5))
    flags = "--spacing 0.4,0.1,0.1 --solver rl --iterations 1 --kernel confocal:NA=1.3,wavelength=520"
    assert "changes" in said(restored(y, f"{flags},sample=water")[1]) and "changes" not in said(restored(y, flags)[1])


def drawn_out_field(most):
    """The stars grow longer along the rows from left to right."""
    rows, columns = np.indices((160, 160))
    light = np.full((160, 160), 100.0)
    for row, column in GRID:
        wide = 1.4 * (1 + most * column / 160)
        light += (
            5e4
            / (2 * np.pi * 1.4 * wide)
            * np.exp(-((rows - row) ** 2 / 1.4**2 + (columns - column) ** 2 / wide**2) / 2)
        )
    return exposed(light)


def test_stars_that_change_over_the_field_all_grow_sharp_and_keep_their_flux(restored):
    y = drawn_out_field(0.6)
    (x, record), (with_one, _) = (restored(y, f"--kernel stars {flag}") for flag in ("", "--exact-kernel"))
    assert "changes over the image" in said(record) and x[*GRID.T].min() > 1.5 * with_one[*GRID.T].min()
    assert counting.measured(x, GRID)[0] == pytest.approx(5e4, rel=0.05)
    part, _ = restored(y, "--kernel stars --crop 60:110,110:160")
    assert part.max() == pytest.approx(x[60:110, 110:].max(), rel=0.15)
    assert "mean PSF" in restored(y, "--kernel stars --solver schedule")[1]["warnings"][0]


def test_stars_that_are_alike_give_one_psf(restored):
    assert "changes" not in said(restored(drawn_out_field(0), "--kernel stars --solver rl --iterations 1")[1])


def test_resampled_noise_makes_no_stars(restored):
    noise = ndimage.zoom(np.random.default_rng(0).normal(0, 10, (80, 80)), 2)
    y = 300 + signal.fftconvolve(stars(5e4, GRID[::9]), SEEING, "same") + noise
    x, _ = restored(y, "--kernel moffat:3.5,3")
    assert x[counting.far_from(GRID[::9], x.shape, 10)].max() < 300 + 3 * noise.std() and x.max() > 3 * y.max()


def test_stars_on_a_nebula_get_no_dark_rings(restored):
    nebula = 600 + 400 * np.sin(np.indices((160, 160)) / 25).sum(0) ** 2
    x, record = restored(
        exposed(ndimage.convolve(nebula + stars(np.geomspace(1e4, 3e5, 49)), SEEING)), "--kernel moffat:3.5,3"
    )
    assert record["restorer"] == "photon-limited"
    assert np.quantile(counting.ring_depths(x - scenes.OFFSET, nebula, GRID), 0.25) > 0.7


def test_stars_that_saturated_before_flat_fielding_do_not_become_rings(restored):
    flat = 1 - 0.25 * (np.indices((160, 160)) ** 2).sum(0) / (2 * 160**2)
    fluxes = np.where(np.arange(49) % 12, 2e4, 5e6)
    y = exposed(flat * (200 + signal.fftconvolve(stars(fluxes), SEEING, "same"))).clip(max=60_000) / flat
    x, _ = restored(y, "--kernel moffat:3.5,3")
    cores = ndimage.uniform_filter(x, 3)
    assert (cores[*GRID[::12].T] > 0.8 * ndimage.maximum_filter(cores, 15)[*GRID[::12].T]).all()


@pytest.mark.parametrize("width", [2.0, 3.0])
def test_resolution_gives_the_stars_that_width_and_keeps_their_flux(restored, width):
    light, places = scenes.star_field(np.full(16, 1e5), 1.6, 100, 0)
    x, _ = restored(exposed(light), f"--kernel gaussian:1.6 --resolution {width}")
    rows, columns = np.indices(x.shape)
    above = [((x - 200) * (np.hypot(rows - row, columns - column) < 6), rows - row) for row, column in places]
    widths = [(8 * np.log(2) * np.average(offsets**2, weights=star)) ** 0.5 for star, offsets in above]
    assert np.median(widths) == pytest.approx(width, rel=0.1)
    assert [star.sum() for star, _ in above] == pytest.approx([1e5] * 16, rel=0.03)


def test_a_sharp_spot_is_no_hot_pixel_though_a_hot_pixel_and_a_cosmic_ray_are():
    psf, scene = scenes.bell(1.2, 0.4, 0.4), np.zeros((12, 48, 48))
    scene[6, 8:40:8, 8:40:8] = 4000
    y = exposed(20 + ndimage.convolve(scene, psf))
    y[:, 44, 20] += 600
    y[3, 20, 44] += 600
    believed = Convolution(Kernel.of(torch.tensor(scenes.bell(1.2, 0.7, 0.7)).float()), y.shape)
    (m,) = inspect(Measurement(torch.from_numpy(y)[None, None], believed))
    assert m.left_out == {Cause.HOT_OR_DEAD: 13} and m.measured[0, 0, :, :40, :40].all()


def test_an_object_that_remains_in_the_residual_is_found_and_the_rim_of_a_bright_star_is_not():
    faint, bright = (signal.fftconvolve(stars(flux, GRID[[at]]), SEEING, "same") for flux, at in ((2e3, 9), (1e6, 30)))
    noise = np.random.default_rng(0).normal(0, 10, faint.shape)
    y, residual, psf = (
        torch.tensor(each).float()[None] for each in (faint + bright + noise, faint + 0.05 * bright + noise, SEEING)
    )
    assert lost_objects(y, residual, torch.full_like(y, 10), psf, 1) == [[0, *GRID[9]]]


@pytest.mark.parametrize("flags", ["--resolution 1", "--resolution wide", "--resolution 2 --mri"])
def test_a_resolution_that_cannot_be_given_is_refused(cli, in_own_folder, flags):
    np.save("a.npy", np.ones((16, 16)))
    status, _, errors = cli("restore", "a.npy", "-o", "b.npy", *flags.split())
    assert status and "--resolution" in errors and "Traceback" not in errors
