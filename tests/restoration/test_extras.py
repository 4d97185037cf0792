"""--residual and --uncertainty."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

import costa
from costa.images.reading import read_stack
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.restoration.files import image_source, restoring
from costa.restoration.files.mri.bart import read_cfl

RNG = np.random.default_rng(0)
STARS = (100 + RNG.poisson(ndimage.gaussian_filter(50 + 2e4 * (RNG.random((120, 136)) < 0.002), 1.5))).astype(np.uint16)
BOTH = "--kernel gaussian:1.5 --dtype float32"


@pytest.fixture(autouse=True)
def in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", STARS)


def test_the_files_hold_what_python_gives_in_the_unit_of_the_result(restore):
    record = restore(f"a.npy -o b.npy {BOTH} --residual r.tif --uncertainty new/u.npy --report")
    blur = Convolution(Kernel.of(load_kernel("gaussian:1.5").float()), STARS.shape)
    result = costa.restore(torch.tensor(STARS / 1.0).float()[None, None], blur)
    np.testing.assert_allclose(tifffile.imread("r.tif"), result.residual[0, 0], atol=0.05)
    np.testing.assert_allclose(np.load("new/u.npy"), result.uncertainty[0, 0], rtol=0.05)
    assert (record["residual"], record["uncertainty"]) == ("r.tif", "new/u.npy") and not list(Path().glob(".*"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["npy", "zarr", "fits"])
def test_blocks_on_disk_give_them_as_blocks_in_memory_do(restore, monkeypatch, suffix):
    flags = f"{BOTH} --scale 2 --block 40000"
    restore(f"a.npy -o held.npy {flags} --residual r.npy --uncertainty u.npy")
    monkeypatch.setattr(image_source, "LARGE_PLANE", 0)
    record = restore(f"a.npy -o b.npy {flags} --residual r2.{suffix} --uncertainty u2.{suffix} --report")
    residual, uncertainty = (read_stack(Path(f"{name}2.{suffix}")).array() for name in "ru")
    assert record["tiles"] > 1 and residual.shape == STARS.shape and uncertainty.shape == np.load("b.npy").shape
    assert (residual - np.load("r.npy")).std() < 0.05 and np.median(abs(uncertainty / np.load("u.npy") - 1)) < 0.05
    assert not list(Path().glob(".*")) and not list(Path().glob("*.unfinished"))


def test_a_job_that_was_killed_goes_on_with_its_residual(cli, restore, monkeypatch):
    monkeypatch.setattr(image_source, "LARGE_PLANE", 0)
    flags, solve, calls = "--kernel gaussian:1.5 --solver counted --block 10000", restoring.restore_measurement, []
    blocks = restore(f"a.npy -o whole.npy {flags} --residual expected.npy")["tiles"]

    def dying(*arguments):
        calls.append(1)
        if len(calls) == blocks:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(restoring, "restore_measurement", dying)
    assert cli("restore", *f"a.npy -o b.npy {flags} --residual r.npy".split())[0] == 130 and not Path("r.npy").exists()
    assert "--residual was given" in cli("restore", *f"a.npy -o b.npy {flags} --skip-existing".split())[2]
    restore(f"a.npy -o b.npy {flags} --residual r.npy --skip-existing")
    assert len(calls) == blocks + 1 > 2
    np.testing.assert_array_equal(np.load("r.npy"), np.load("expected.npy"))


def test_a_photograph_has_no_uncertainty_and_nothing_is_left_of_the_attempt(cli, photo):
    np.save("a.npy", photo[0, 0, :32, :32])
    status, _, errors = cli("restore", *["a.npy", "-o", "b.npy", "--uncertainty", "u.npy"])
    assert status == 1 and "--solver counted insists" in errors and list(Path().iterdir()) == [Path("a.npy")]


def test_each_plane_and_colour_has_its_own(restore, photo):
    y = (photo[0].permute(1, 2, 0)[:32, :40].numpy() * 200).astype(np.uint8)
    y = np.dstack([ndimage.gaussian_filter(y, (1, 1, 0)), np.full((32, 40), 200, np.uint8)])
    y[20, 10, 1] += 50
    Image.fromarray(y).save("a.png")
    restore("a.png -o b.png --kernel gaussian:1 --noise 0.01 --residual r.tif")
    residual = tifffile.imread("r.tif")
    assert np.unravel_index(residual.argmax(), residual.shape) == (20, 10, 1) and (residual[..., 3] == 1).all()
    planes = np.stack([STARS[:32, :40], np.full((32, 40), 7), STARS[:32, :40]]).astype(np.float32)
    planes[2, 3, 4] = np.nan
    tifffile.imwrite("c.tif", planes, imagej=True, metadata={"axes": "TYX"})
    restore("c.tif -o d.tif --kernel gaussian:1.5 --residual s.tif")
    residual = tifffile.imread("s.tif")
    assert residual[0].std() > 0.5 and not residual[1].any() and residual[2, 3, 4] == 0 and residual[2].std() > 0.5


def test_a_residual_in_fits_has_the_coordinates_but_not_the_unit(restore):
    fits = pytest.importorskip("astropy.io.fits")
    fits.writeto("a.fits", STARS, fits.Header({"BUNIT": "adu", "CRPIX1": 3.0, "CTYPE1": "RA---TAN"}))
    restore(f"a.fits -o b.fits {BOTH} --residual r.fits --uncertainty u.fits")
    residual, uncertainty = fits.getheader("r.fits"), fits.getheader("u.fits")
    assert "BUNIT" not in residual and uncertainty["BUNIT"] == "adu" and residual["CRPIX1"] == 3
    assert fits.getdata("r.fits").std() == pytest.approx(1, abs=0.15)


def head(side):
    return resize(shepp_logan_phantom(), (side, side), anti_aliasing=True)


def complex_noise(shape, level):
    return level * np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("coils", [1, 3, 14])
def test_that_of_k_space_is_complex_and_has_every_coil(restore, coils):
    rows, columns = np.indices((32, 40)) / 32 - 0.5
    maps = np.stack([np.exp(np.exp(2j * np.pi * n / coils) * (rows + 1j * columns)) for n in range(coils)])
    images = np.stack([np.pad(head(32), ((0, 0), (4, 4))), np.zeros((32, 40))])[:, None] * maps / coils**0.5
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (2, 3)), norm="ortho"), (2, 3))
    kspace[0] += complex_noise(kspace.shape[1:], 0.02)
    kspace[..., 1:10:2] = 0
    np.save("k.npy", kspace.astype(np.complex64))
    restore("k.npy -o b.npy --mri --residual r.npy --report")
    residual = np.load("r.npy").reshape(kspace.shape)
    assert residual.dtype == np.complex64 and np.array_equal(residual != 0, kspace != 0)
    assert all(0.4 < each[each != 0].real.std() < 1.2 for each in residual[0])
    if coils == 3:
        restore("k.npy -o c.npy --mri --residual r.cfl")
        np.testing.assert_array_equal(read_cfl(Path("r.cfl")).squeeze().transpose(3, 2, 0, 1), residual)


def test_off_the_grid_its_noise_is_even_however_dense_the_samples(restore):
    pytest.importorskip("finufft")
    points = np.linspace(-16, 16, 64, endpoint=False)[:, None] * np.exp(1j * np.pi * np.arange(40) / 40)
    waves = [np.exp(-2j * np.pi * along[..., None] * (np.arange(32) - 16) / 32) for along in (points.real, points.imag)]
    samples = np.einsum("sth,stw,hw->st", *waves, head(32)) / 32 + complex_noise(points.shape, 0.02)
    for name, array in {"k": samples[None], "traj": np.stack([points.real, points.imag, 0 * points.real])}.items():
        Path(f"{name}.cfl").write_bytes(array.astype("<c8").tobytes(order="F"))
        Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    restore("k.cfl -o b.npy --mri --traj traj.cfl --residual r.cfl")
    residual = read_cfl(Path("r.cfl")).reshape(64, 40)
    assert residual[28:36].real.std() == pytest.approx(residual[:8].real.std(), rel=0.5)
    assert residual.real.std() == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize(("rows", "name"), [(1, "r.fits"), (2, "r.tif")])
def test_that_of_projections_is_shaped_like_them(restore, rows, name):
    pytest.importorskip("finufft")
    sinogram = radon(ndimage.gaussian_filter(np.pad(head(28), 10), 1), np.arange(60) * 3.0).T
    projections = sinogram[:, None] + np.random.default_rng(0).normal(0, 0.1, (60, rows, 48))
    projections[20, -1, 30] += 1.5
    tifffile.imwrite("a.tif", projections.squeeze().astype(np.float32))
    restore(f"a.tif -o b.npy --ct --centre 24 --noise 0.1 --residual {name} --report")
    residual = read_stack(Path(name)).array()
    assert residual.shape == projections.squeeze().shape and residual.std() == pytest.approx(1, abs=0.3)
    assert np.unravel_index(residual.argmax(), projections.shape) == (20, rows - 1, 30)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--uncertainty u.npy --solver schedule", "only the restorer for photon-limited data"),
        ("--residual r.png", "cannot keep float32"),
        ("--residual a.npy --overwrite", "--residual needs a file of its own"),
        ("--residual b.npy", "--residual needs a file of its own"),
        ("--residual r.npy --uncertainty ./r.npy", "needs a file of its own"),
        ("--residual old.npy --mask old.npy --overwrite", "--residual needs a file of its own"),
        ("--residual old.npy", "old.npy exists"),
        ("--residual b.zarr/r.npy -o b.zarr", "one inside the other"),
        ("old.npy -o out --residual r.npy", "--residual takes one input"),
    ],
)
def test_they_destroy_nothing_and_are_refused_before_the_work(cli, monkeypatch, flags, cause):
    np.save("old.npy", STARS)
    monkeypatch.setattr(restoring, "restore_measurement", None)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, errors = cli("restore", "-o", "b.npy", "a.npy", *flags.split())
    assert status == 1 and cause in errors and {path: path.read_bytes() for path in Path().iterdir()} == before
