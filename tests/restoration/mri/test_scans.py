"""k-space as its users have it."""

import json
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from deepinv.physics import MultiCoilMRI
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import costa
from benchmarks import mri as peer
from benchmarks.physics_cases import _coils
from costa.operators.adapter.adjoint import adjoint_error
from costa.operators.mri.calibration import estimate_maps
from costa.operators.mri.coils import Coils, as_channels, as_complex, to_image, to_kspace
from costa.operators.mri.rotated import Rotated
from costa.restoration.files.mri.reading import read_scan
from costa.restoration.files.mri.slices import whitening

H, W = 48, 41
IMAGE = torch.from_numpy(np.pad(resize(shepp_logan_phantom(), (H - 8, W - 8)), 4)).float()
PHASE = torch.linspace(-1, 1, H)[:, None] + torch.linspace(-1, 1, W) ** 2
MAPS = _coils((2, H, W))
MASK = ((torch.arange(W) % 2 == 0) | ((torch.arange(W) - W // 2).abs() < 7)).expand(H, W)
NOISE = 0.003 * torch.randn(4, H, W, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
KSPACE = (to_kspace(MAPS * torch.polar(IMAGE, PHASE)) + NOISE) * MASK
needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="Debian's bart is not installed")


def header(encoded, wanted, centre=0, trajectory="cartesian"):
    def space(name, sizes):
        matrix, extent = ("".join(f"<{a}>{k * n}</{a}>" for a, n in zip("xyz", sizes, strict=True)) for k in (1, 2))
        return f"<{name}><matrixSize>{matrix}</matrixSize><fieldOfView_mm>{extent}</fieldOfView_mm></{name}>"

    limits = f"<kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1>"
    return (
        f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{space("encodedSpace", encoded)}'
        f"{space('reconSpace', wanted)}<encodingLimits>{limits}</encodingLimits>"
        f"<trajectory>{trajectory}</trajectory></encoding></ismrmrdHeader>"
    )


def error(image, truth=IMAGE):
    return (torch.as_tensor(image).abs() - truth).square().mean().sqrt().item()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("k.npy", KSPACE)


@pytest.fixture
def restored(cli):
    def call(source, *flags, output="x.npy"):
        status, printed, errors = cli("restore", source, "-o", output, "--mri", "--json", "--overwrite", *flags)
        assert status == 0, errors
        return np.load(output) if output.endswith(".npy") else None, json.loads(printed)

    return call


@pytest.mark.parametrize("maps", [None, MAPS[None]])
def test_the_adjoint_is_true_and_one_coil_has_a_formula(maps):
    operator = Rotated(Coils(MASK, maps), torch.polar(torch.ones(H, W), PHASE))
    y = operator.forward(x := torch.randn(1, 2, H, W))
    assert adjoint_error(operator, x, y)[0] < 1e-3 and operator.data_term(y).has_formula == (maps is None)


def test_the_estimated_maps_are_the_true_ones_up_to_a_phase():
    maps = estimate_maps(KSPACE, MASK, sets=1)
    agreement = (maps.conj() * MAPS).sum(0).abs() / maps.norm(dim=0)
    assert agreement[IMAGE > 0.05].min() > 0.995


@pytest.mark.slow
def test_coils_are_restored_without_maps_and_alike_at_any_scale_and_layout(restored):
    x, record = restored("k.npy")
    assert error(x) < error(peer.root_sum_of_squares(KSPACE)) / 4 and not record["warnings"]
    for scale, array in ((1e-9, KSPACE.permute(1, 2, 0)), (0.6, torch.view_as_real(KSPACE))):
        np.save("other.npy", scale * array)
        assert np.abs(restored("other.npy")[0] / scale - x).max() < 5e-3


def test_given_maps_keep_the_phase_and_nothing_is_made_up_outside_them(restored):
    inside = torch.zeros(H, W, dtype=torch.bool)
    inside[3:-3, 3:-3] = True
    np.save("maps.npy", 7 * MAPS * inside)
    x = 7 * torch.from_numpy(restored("k.npy", "--maps", "maps.npy", "--dtype", "complex64")[0])
    assert error(x - torch.polar(IMAGE, PHASE), 0) < 0.01 and not x[~inside].any()


def test_python_gives_the_same_and_warns_of_maps_that_do_not_fit():
    maps = MAPS * (torch.arange(H) > 2)[:, None]
    y, mask = as_channels(KSPACE[None]).view(1, 2, 4, H, W), MASK.float()
    x, tiny = (costa.restore(y * unit, MultiCoilMRI(mask, maps)).x / unit for unit in (1, 1e-6))
    assert error(as_complex(x)) < 0.01 and (x - tiny).abs().max() < 5e-3 and not x[..., :3, :].any()
    with pytest.warns(UserWarning, match="maps do not fit"):
        costa.restore(y, MultiCoilMRI(mask, maps.flip(0)))


def test_a_smooth_phase_lets_half_of_kspace_tell_of_the_other(restored):
    np.save("half.npy", half := to_kspace(torch.polar(IMAGE, PHASE)) * (torch.arange(H) >= 3 * H // 8)[:, None])
    assert error(restored("half.npy")[0]) < error(to_image(half)) / 2


@pytest.mark.slow
def test_fastmris_slices_are_cropped_and_keep_their_spacing(restored):
    nibabel = pytest.importorskip("nibabel")
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = torch.stack([1e-5 * KSPACE, 0 * KSPACE]).numpy()
        file["ismrmrd_header"] = header((H, W, 1), (H - 8, W, 1))
    restored("scan.h5", output="x.nii.gz")
    volume = nibabel.load("x.nii.gz")
    slices = volume.get_fdata().T
    assert sorted(volume.shape) == [2, H - 8, W] and volume.header.get_zooms() == pytest.approx((2, 2, 2))
    assert error(1e5 * slices[0], IMAGE[4:-4]) < 0.015 and not slices[1].any()


def write_ismrmrd(kspace, noise=None, **fields):
    ismrmrd = pytest.importorskip("ismrmrd")
    dataset = ismrmrd.Dataset("scan.h5")
    dataset.write_xml_header(header((H, W, 1), (H, W, 1), W // 2 - 2, **fields))
    junk = {ismrmrd.ACQ_IS_NAVIGATION_DATA: 100 * kspace[..., W // 2], ismrmrd.ACQ_IS_NOISE_MEASUREMENT: noise}
    for flag, samples in junk.items():
        if samples is not None:
            (line := ismrmrd.Acquisition.from_array(samples.numpy())).set_flag(flag)
            dataset.append_acquisition(line)
    for row in (*MASK[0].nonzero()[1:, 0].tolist(), W // 2):  # the first is left out, and the middle taken twice
        line = ismrmrd.Acquisition.from_array(kspace[:, 5:, row].numpy(), center_sample=H // 2 - 5)
        line.idx.kspace_encode_step_1 = row - 2
        dataset.append_acquisition(line)
    dataset.close()


def test_ismrmrds_lines_find_their_places():
    write_ismrmrd(KSPACE)
    expected = KSPACE.clone()
    expected[:, :5], expected[..., 0] = 0, 0
    np.testing.assert_allclose(read_scan(Path("scan.h5")).kspace, expected.mT, rtol=1e-6)


@pytest.mark.slow
def test_a_noise_scan_whitens_the_coils(restored):
    mix = torch.tensor([[9, 0, 0, 0], [8j, 1, 0, 0], [0, 0, 1, 0], [4, 0, 0, 1]]) * 0.01
    scan = mix @ torch.randn(4, 500, dtype=torch.cfloat)
    white = whitening(scan) @ scan
    assert torch.allclose(white @ white.mH / scan.abs().square().sum(1).mean(), torch.eye(4) + 0j, atol=1e-3)
    noisy, errors = KSPACE + (mix @ torch.randn(4, H * W, dtype=torch.cfloat)).view(4, H, W) * MASK, []
    for noise in (None, scan):
        Path("scan.h5").unlink(missing_ok=True)
        write_ismrmrd(noisy, noise)
        errors.append(error(restored("scan.h5")[0].T))
    assert errors[1] < 0.8 * errors[0]


@needs_bart
@pytest.mark.slow
def test_barts_phantom_beats_pics_and_bart_reads_the_result(restored):
    peer.bart("phantom", "-k", "-s", 4, "-x", 64, "full")
    truth = peer.root_sum_of_squares(full := peer.read("full"))
    peer.write("kspace", full * peer.lines(64, 2))
    peer.bart("ecalib", "-m1", "kspace", "maps")
    restored("kspace.cfl", output="x.cfl")
    peer.bart("cabs", "x", "magnitude")
    pics = peer.best_pics(lambda image: peer.scores(image, truth), "wavelets")
    assert (
        peer.scores(peer.read("magnitude"), truth)[0] > pics[0]
        and error(peer.read("magnitude"), truth) < 0.02 * truth.max()
    )


@needs_bart
@pytest.mark.slow
def test_barts_dimensions_and_maps_are_kept(restored):
    peer.write("one", KSPACE)
    for step in ("transpose 0 2 one turned", "scale 2 turned twice", "join 13 turned twice k", "ecalib turned maps"):
        peer.bart(*step.split())
    restored("k.cfl", "--maps", "maps.cfl", output="x.cfl")
    shown = subprocess.run(["bart", "show", "-m", "x"], capture_output=True, text=True, check=True).stdout
    assert shown.split("AoD:")[1].split() == [str(n) for n in (1, W, H, *[1] * 10, 2, 1, 1)]
    peer.bart("slice", 13, 1, "x", "second")
    assert error(peer.read("second").T / 2) < 0.015


def test_a_3d_scan_is_parted_along_its_readout():
    slices = torch.stack([KSPACE, 2 * KSPACE, 3j * KSPACE])
    volume = torch.fft.fftshift(torch.fft.fft(torch.fft.ifftshift(slices, 0), dim=0, norm="ortho"), 0)
    Path("v.hdr").write_text(f"# Dimensions\n3 {H} {W} 4\n")
    volume.permute(1, 3, 2, 0).contiguous().numpy().tofile("v.cfl")
    scan = read_scan(Path("v.cfl"))
    assert (
        scan.axes == "Z" and np.allclose(scan.kspace, slices, atol=1e-5) and ((scan.kspace != 0) == MASK.numpy()).all()
    )


def test_a_folder_of_scans_is_restored(cli):
    Path("in").mkdir()
    peer.write("in/a", KSPACE[:1])
    with h5py.File("in/b.h5", "w") as file:
        file["kspace"] = KSPACE[:1].numpy()
    assert cli("restore", "in", "-o", "out", "--mri")[::2] == (0, "")
    assert np.allclose(peer.read("out/a").abs(), np.load("out/b.npy"), atol=1e-5)


def test_an_upper_case_pair_is_read_and_written(restored):
    peer.write("a", KSPACE[:1])
    for suffix in (".cfl", ".hdr"):
        Path(f"a{suffix}").rename(f"B{suffix.upper()}")
    restored("B.CFL", output="X.CFL")
    assert read_scan(Path("X.HDR")).kspace.shape == (1, H, W)


def empty_fastmri():
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("kspace", (60, 16, 500, 500), "complex64", chunks=True)


def claiming_ismrmrd(matrix=(H, W, 1), number=0, records=1):
    ismrmrd = pytest.importorskip("ismrmrd")
    dataset = ismrmrd.Dataset("scan.h5")
    dataset.write_xml_header(header(matrix, matrix))
    line = ismrmrd.Acquisition.from_array(KSPACE[:1, :, 0].numpy())
    line.idx.slice = number
    dataset.append_acquisition(line)
    dataset.close()
    with h5py.File("scan.h5", "a") as file:
        file["dataset/data"].resize((records,))


def short_cfl():
    peer.write("bad", KSPACE)
    Path("bad.cfl").write_bytes(b"\0" * 80)


@pytest.mark.parametrize(
    ("make", "arguments", "cause"),
    [
        (short_cfl, ["bad.cfl"], "80 bytes"),
        (lambda: Path("bad.cfl").touch(), ["bad.cfl"], "bad.hdr"),
        (lambda: (short_cfl(), Path("bad.hdr").write_text("# Dimensions\n99999 99999\n")), ["bad.cfl"], "limit"),
        (empty_fastmri, ["scan.h5"], "claims"),
        (lambda: claiming_ismrmrd(number=65535), ["scan.h5"], "claims"),
        (lambda: claiming_ismrmrd(matrix=(15000, 15000, 1)), ["scan.h5"], "claims"),
        (lambda: claiming_ismrmrd(records=500_000), ["scan.h5"], "claims"),
        (lambda: h5py.File("bad.h5", "w").close(), ["bad.h5"], "neither"),
        (lambda: write_ismrmrd(KSPACE, trajectory="radial"), ["scan.h5"], "do not hold one"),
        (lambda: Path("bad.dat").write_text("text"), ["bad.dat"], "not a .npy array"),
        (lambda: np.save("bad.npy", KSPACE * (torch.arange(W) % 2 == 0)), ["bad.npy"], "--maps"),
        (lambda: np.save("bad.npy", KSPACE * torch.nan), ["bad.npy"], "finite"),
        (lambda: np.save("maps.npy", MAPS[:3]), ["k.npy", "--maps", "maps.npy"], "(3, 48, 41)"),
        (lambda: None, ["k.npy", "--maps", "none.cfl"], "none.cfl"),
        (lambda: np.save("mask.npy", np.ones(7)), ["k.npy", "--mask", "mask.npy"], "(7,)"),
        (lambda: None, ["k.npy", "--dtype", "complex64"], "complex image needs"),
    ],
)
def test_what_cannot_be_restored_is_named_in_one_line(cli, make, arguments, cause):
    make()
    status, _, errors = cli("restore", *arguments, "-o", "x.png", "--mri")
    assert status == 1 and cause in errors and errors.count("\n") == 1 and not Path("x.png").exists()
