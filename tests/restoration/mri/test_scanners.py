"""What real scans have and textbook ones lack: faint and folded objects, spikes, frames, and trajectories."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from deepinv import physics as dinv
from hypothesis import given
from hypothesis import strategies as st
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import costa
from benchmarks.mri_trajectories import write_cfl
from benchmarks.physics_cases import _coils
from costa.diagnosis.kspace_shifts import is_off_the_grid
from costa.diagnosis.kspace_spikes import find_spikes
from costa.operators.adapter.adjoint import adjoint_error
from costa.operators.mri.coils import Coils, as_channels, to_image, to_kspace
from costa.operators.mri.noncartesian import NonCartesianCoils, Trajectory
from costa.operators.nufft import Nufft
from costa.restoration.files.mri.bart import read_cfl
from costa.restoration.files.mri.reading import read_scan

N = 40
IMAGE = torch.from_numpy(np.pad(resize(shepp_logan_phantom(), (N - 8, N - 8)), 4)).float()
MAPS = _coils((2, N, N))
LINES = torch.arange(N)
HALF = (LINES % 2 == 0) | ((LINES - N // 2).abs() < 8)


def noisy(kspace, level=0.002):
    return kspace + level * torch.randn(kspace.shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))


def error(image, truth=IMAGE):
    return ((torch.as_tensor(image).abs() - truth).norm() / truth.norm()).item()


def spokes(count, turn=0.0):
    """(shots, samples, 2), in cycles per field of view."""
    angles, radii = torch.pi * (torch.arange(count) + turn) / count, (torch.arange(2 * N) - N + 0.5) / 2
    return radii[:, None] * torch.stack([angles.sin(), angles.cos()], dim=1)[:, None]


def along(points, images):
    """By the sum that defines it."""
    rows, columns = (torch.exp(-2j * torch.pi * points[..., axis, None] * (LINES - N // 2) / N) for axis in (0, 1))
    return torch.einsum("cyx,sry,srx->csr", images.cfloat(), rows, columns) / N


pytestmark = pytest.mark.usefixtures("in_own_folder")


@pytest.fixture
def restored(cli):
    def call(source, *flags, output="x.npy"):
        if not isinstance(source, str):
            np.save("k.npy", source)
        name = source if isinstance(source, str) else "k.npy"
        status, printed, errors = cli("restore", name, "-o", output, "--mri", "--json", "--overwrite", *flags)
        assert status == 0, errors
        call.record = json.loads(printed)
        return np.load(output) if output.endswith(".npy") else None

    return call


@given(st.integers(1, 2), st.booleans(), st.integers(8, 11), st.integers(8, 11), st.booleans())
def test_the_adjoint_is_true_and_the_short_way_to_the_normal_agrees(sets, is_series, height, width, off_the_grid):
    torch.manual_seed(0)
    frames, grid = (3,) * is_series, (height, width)
    maps = torch.randn(1, 2, *(1,) * is_series, sets * height, width, dtype=torch.cfloat)
    mask = torch.rand(*frames, height, width) < 0.6
    operator = Coils(mask, maps)
    if off_the_grid:
        pytest.importorskip("finufft")
        points = (torch.rand(*mask.shape, 2) - 0.5) * torch.tensor(grid)
        operator = NonCartesianCoils(Trajectory(points, grid), mask, maps)
    y = operator.forward(x := torch.randn(1, 2, *frames, sets * height, width))
    assert adjoint_error(operator, x, y)[0] < 5e-3
    assert (operator.normal(x) - operator.adjoint(y)).norm() < 1e-3 * operator.adjoint(y).norm()


def test_the_nufft_is_the_fourier_sum():
    pytest.importorskip("finufft")
    exact = along(spokes(5), MAPS * IMAGE)
    assert (Nufft(spokes(5) / N, (N, N)).forward(MAPS * IMAGE) - exact).norm() < 1e-3 * exact.norm()


def test_a_faint_object_far_from_the_body_keeps_its_brightness(restored):
    image = 1.0 * ((LINES[:, None] - 24) ** 2 + (LINES - 15) ** 2 < 64)
    image[4:7, 32:35] = 0.03
    assert restored(noisy(to_kspace(MAPS * image), 0.001) * HALF)[4:7, 32:35].mean() == pytest.approx(0.03, rel=0.2)


def test_an_object_that_folds_over_has_no_ghost(restored):
    wide = torch.from_numpy(resize(shepp_logan_phantom(), (N, 2 * N))).float()[:, 12:-12]
    coils = torch.nn.functional.pad(_coils((2, *wide.shape)) * wide, (12, 12))
    folded = coils.roll(-N // 2, 2).unflatten(2, (2, N)).sum(2)
    kspace, truth = noisy(to_kspace(folded)) * HALF, folded.norm(dim=0)
    assert error(restored(kspace), truth) < error(to_image(kspace).norm(dim=0), truth) / 2


def test_spikes_are_left_out_but_the_peaks_of_a_tagged_object_are_not(restored):
    kspace = noisy(to_kspace(MAPS * IMAGE)) * HALF
    kspace[:, 5, 30] += 4
    kspace[1, 29:31, 14] += 6j  # among the lines that give the maps
    assert error(restored(kspace)) < 0.06 and "spikes in k-space: 3" in restored.record["notes"][0]
    tagged = to_kspace(MAPS * (1 + (2 * torch.pi * (11 * LINES[:, None] + 9 * LINES) / N).cos()))
    assert not find_spikes(noisy(tagged)).any()


def series(count):
    """A spot that shows in one frame only."""
    images = IMAGE.repeat(count, 1, 1)
    images[2, 24:27, 19:22] += 0.4
    return images


@pytest.mark.slow
def test_frames_with_no_full_middle_share_their_maps_and_keep_what_moves(restored):
    truth = series(6)
    truth[5] = 0
    kspace = noisy(to_kspace(MAPS[:, None] * truth)) * ((torch.arange(6)[:, None] + LINES) % 2 == 0)[:, None]
    kspace[:, 5] = 0
    write_cfl("k", kspace.permute(2, 3, 0, 1).reshape(N, N, 1, 4, *[1] * 6, 6))
    restored("k.cfl", "--report", output="x.cfl")
    found = np.moveaxis(np.abs(read_cfl(Path("x.cfl")).squeeze()), 2, 0)
    assert error(found, truth) < 0.06 and not found[5].any() and Path("x.cfl.report.png").exists()
    assert (found[2] - found[1])[24:27, 19:22].mean() == pytest.approx(0.4, rel=0.15)


@pytest.mark.slow
def test_deepinvs_series_of_a_still_object_beats_view_sharing():
    torch.manual_seed(1)
    mask = (torch.rand(12, 1, N) < 0.25).expand(12, N, N) | ((LINES - N // 2).abs() < 2)
    kspace = noisy(to_kspace(IMAGE.expand(12, N, N) + 0j), 0.014) * mask
    x = costa.restore(as_channels(kspace[None, None]), dinv.DynamicMRI(mask.expand(1, 2, -1, -1, -1).float()), 0.01).x
    assert error(x[0].norm(dim=0), IMAGE.expand(12, N, N)) < error(to_image(kspace.sum(0) / mask.sum(0).clamp(min=1)))


@pytest.mark.slow
def test_deepinvs_spokes_are_not_taken_for_a_grid():
    pytest.importorskip("mrinufft")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        physics = dinv.NonCartesianMRI((N, N), 30, 2 * N, "radial", in_out=True, normalize=True)
    assert error(costa.restore(physics.A(as_channels(IMAGE[None, None] + 0j)), physics, 0.002).x.norm(dim=1)) < 0.2


def test_spokes_are_restored_with_their_trajectory_and_refused_without(restored, cli):
    pytest.importorskip("finufft")
    kspace = noisy(along(points := spokes(24), MAPS * IMAGE))
    write_cfl("k", kspace.permute(2, 1, 0)[None])
    write_cfl("t", torch.nn.functional.pad(points, (0, 1)).permute(2, 1, 0))
    found = restored("k.cfl", "--traj", "t.cfl", "--report")
    assert error(found) < 0.12 and not restored.record["warnings"]
    np.save("t.npy", points.permute(2, 1, 0))
    np.testing.assert_allclose(restored(kspace, "--traj", "t.npy"), found, atol=1e-3)
    np.save("small.npy", points.permute(2, 1, 0) / N)
    np.save("short.npy", points[1:].permute(2, 1, 0))
    for flags, cause in (((), "--traj"), (("--traj", "small.npy"), "N / 2"), (("--traj", "short.npy"), "(1, 80, 23)")):
        status, _, errors = cli("restore", "k.cfl", "-o", "no.npy", "--mri", *flags)
        assert status == 1 and cause in errors


def test_an_echo_off_the_centre_costs_nothing_and_keeps_its_phase(restored):
    pytest.importorskip("finufft")
    image = IMAGE * torch.exp(2j * torch.pi * (7 * LINES[:, None] - 5 * LINES) / N)
    np.save("t.npy", spokes(80).permute(2, 1, 0))
    np.save("maps.npy", MAPS)
    kspace = noisy(along(spokes(80), MAPS * image))
    found = torch.from_numpy(restored(kspace, "--traj", "t.npy", "--maps", "maps.npy", "--dtype", "complex64"))
    assert (found - image).norm() < 0.2 * image.norm() and error(restored(kspace, "--traj", "t.npy")) < 0.2


def test_a_point_and_a_few_lines_are_cartesian():
    point = torch.zeros(N, N).index_put_((LINES[7], LINES[9]), torch.tensor(1.0))
    assert not is_off_the_grid(to_kspace(point).numpy())
    assert not is_off_the_grid(to_kspace(MAPS * IMAGE)[:, N // 2 - 4 : N // 2 + 4].numpy())


def test_a_mask_on_a_3d_scan_is_one_of_kspace(cli):
    write_cfl("k", kspace := torch.randn(12, 10, 8, dtype=torch.cfloat))
    write_cfl("mask", mask := (torch.arange(12) > 3).view(12, 1, 1))
    write_cfl("masked", kspace * mask)
    np.testing.assert_array_equal(
        read_scan(Path("k.cfl"), Path("mask.cfl")).kspace, read_scan(Path("masked.cfl")).kspace
    )
    np.save("mask.npy", mask.expand(12, 10, 8))
    assert "share one" in cli("restore", "k.cfl", "-o", "x.npy", "--mri", "--mask", "mask.npy")[2]


def header(encoded=(N, N, 1), wanted=(N, N, 1), more="<trajectory>cartesian</trajectory>", fields=None):
    def space(name, matrix, field):
        matrix, field = ("".join(f"<{a}>{n}</{a}>" for a, n in zip("xyz", v, strict=True)) for v in (matrix, field))
        return f"<{name}><matrixSize>{matrix}</matrixSize><fieldOfView_mm>{field}</fieldOfView_mm></{name}>"

    fields = fields or [2 * np.array(each) for each in (encoded, wanted)]
    spaces = space("encodedSpace", encoded, fields[0]) + space("reconSpace", wanted, fields[1])
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{spaces}{more}</encoding></ismrmrdHeader>'


def write_ismrmrd(xml, readouts):
    """Sagittal: the readout runs towards the head, the lines to the back, and the slices to the left."""
    ismrmrd = pytest.importorskip("ismrmrd")
    Path("scan.h5").unlink(missing_ok=True)
    dataset = ismrmrd.Dataset("scan.h5")
    dataset.write_xml_header(xml)
    for samples, facts in readouts:
        line = ismrmrd.Acquisition.from_array(samples.contiguous().numpy(), facts.pop("traj", None))
        line.read_dir[2] = line.phase_dir[1] = line.slice_dir[0] = 1
        line.position[:] = facts.pop("position", (0, 0, 0))
        if facts.pop("reference", False):
            line.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
        line.idx.kspace_encode_step_1 = facts.pop("row", 0)
        for name, value in facts.items():
            setattr(line.idx, name, value)
        dataset.append_acquisition(line)
    dataset.close()


def test_interleaved_slices_lie_where_they_were_in_the_patient(restored):
    nibabel = pytest.importorskip("nibabel")
    readouts = []
    for number, place in enumerate((1, 0, 2)):
        image = torch.zeros(1, N, N)
        image[0, N // 2 + 3, N // 2 - 5] = 1 + place
        facts = {"slice": number, "position": (10 + 6 * place, 20, 30)}
        readouts += [(noisy(to_kspace(image))[:, row], {"row": row, **facts}) for row in range(N)]
    write_ismrmrd(header(), readouts)
    restored("scan.h5", output="x.nii")
    volume = nibabel.load("x.nii")
    brightest = np.unravel_index(volume.get_fdata().argmax(), volume.shape)
    assert volume.header.get_zooms() == pytest.approx((2, 2, 6))
    assert (volume.affine @ (*brightest, 1))[:3] == pytest.approx((-22, -26, 20))


def test_a_3d_scan_loses_its_readout_oversampling_and_keeps_its_place():
    volume = torch.zeros(8, 10, 24)
    volume[4 + 1, 5 - 2, 12 + 3] = 1
    kspace = torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(volume), norm="ortho"))
    lines = [(kspace[None, z, y], {"row": y, "kspace_encode_step_2": z}) for z, y in np.ndindex(8, 10)]
    write_ismrmrd(header((24, 10, 8), (12, 10, 8)), lines)
    scan = read_scan(Path("scan.h5"))
    images = to_image(torch.from_numpy(scan.kspace)).abs()[:, 0].numpy()
    brightest = np.unravel_index(images.argmax(), images.shape)[::-1]
    assert images.shape == (12, 10, 8) and (np.array(scan.affine) @ (*brightest, 1))[:3] == pytest.approx((-2, 4, 6))


def test_one_reference_from_0_serves_all_repetitions_and_a_stray_line_is_left_out(restored):
    kspace = noisy(to_kspace(MAPS * IMAGE))
    readouts = [(kspace[:, 10 + n] / 2, {"row": n, "reference": True}) for n in range(20)]
    readouts += [(kspace[:, row], {"row": row, "repetition": n}) for n in range(2) for row in range(0, N, 2)]
    separate = "<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"
    write_ismrmrd(header(more=separate), [*readouts, (kspace[:, 0], {"row": N})])
    assert error(restored("scan.h5"), IMAGE.expand(2, N, N)) < 0.06 and "outside" in restored.record["notes"][0]


@pytest.mark.parametrize("unit", [1, 1 / N, 2 * np.pi / N])
def test_ismrmrds_trajectory_is_read_in_any_usual_unit(unit):
    kspace, points = along(spokes(6), MAPS * IMAGE), spokes(6)
    shots = [(kspace[:, n], {"row": n, "traj": (unit * points[n].flip(1)).numpy()}) for n in range(6)]
    write_ismrmrd(header((2 * N, 6, 1), more="<trajectory>radial</trajectory>"), shots)
    scan = read_scan(Path("scan.h5"))
    assert scan.image_size == (N, N) and np.allclose(scan.trajectory, points, atol=1e-4)
    np.testing.assert_array_equal(scan.kspace, kspace)


@pytest.mark.slow
def test_a_radial_series_of_two_partitions_is_restored(restored):
    pytest.importorskip("finufft")
    truth, shots = torch.stack([series(4), IMAGE.T.expand(4, N, N)], dim=1), []
    for phase, (first, second) in enumerate(truth):
        points = spokes(10, phase / 4)
        for partition, image in enumerate((second - first, second + first)):
            kspace, facts = noisy(along(points, MAPS * image / 2**0.5)), {"phase": phase}
            facts["kspace_encode_step_2"] = partition
            shots += [(kspace[:, n], {"traj": points[n].flip(1).numpy(), **facts}) for n in range(10)]
    write_ismrmrd(header((N, N, 2), (N, N, 2), "<trajectory>radial</trajectory>"), shots)
    assert error(restored("scan.h5"), truth) < 0.15


def test_a_fastmri_knee_has_the_size_and_thickness_that_its_header_wants():
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = np.ones((1, 640, 368), "complex64")
        file["ismrmrd_header"] = header((640, 368, 1), (320, 320, 1), fields=((280, 161.42, 4.5), (140, 140, 3)))
    scan = read_scan(Path("scan.h5"))
    assert scan.image_size == (320, 320) and scan.spacing[0] == 3000
