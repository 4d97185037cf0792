"""Which kernel each piece of a file is solved with, and what the file then says."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from costa.operators.kernels.generated import load_kernel
from costa.restoration import progress

pytestmark = pytest.mark.usefixtures("solved")
RNG = np.random.default_rng(0)
HYPERSTACK = RNG.integers(100, 4000, (2, 6, 2, 24, 28), np.uint16)  # TZCYX


def deviations(m, colour=0):
    """Of the kernel, along each axis."""
    taps = m.operator.kernel.taps[0, colour].numpy()
    places = [grid - size // 2 for grid, size in zip(np.indices(taps.shape), taps.shape, strict=True)]
    return pytest.approx([np.sqrt((taps * place**2).sum()) for place in places], rel=0.03)


def beads(shape, stds, count=12):
    points = np.zeros(shape)
    places = np.stack(np.meshgrid(*[np.arange(12, n - 8, 24) for n in shape[-2:]]), -1).reshape(-1, 2)[:count]
    points[(*[n // 2 for n in shape[:-2]], *places.T)] = 3e5
    return RNG.poisson(100 + ndimage.gaussian_filter(points, stds)).astype(np.uint16)


@pytest.mark.slow
def test_each_channel_and_time_is_a_volume_with_its_channels_kernel(restore, solved):
    tifffile.imwrite("a.tif", HYPERSTACK, imagej=True, metadata={"axes": "TZCYX"})
    record = restore("a.tif -o b.tif --kernel gaussian:1,1,1 --kernel gaussian:1,2,3 --save-kernel k.tif --report")
    assert np.array_equal(tifffile.imread("b.tif"), 2 * HYPERSTACK) and Image.open(record["report"]).width > 500
    assert [plane["place"] for plane in record["planes"]] == [{"T": t, "C": c} for t in (0, 1) for c in (0, 1)]
    np.testing.assert_allclose(65535 * solved[3].y[0, 0], HYPERSTACK[1, :, 1], rtol=1e-6)
    restore("a.tif -o c.tif --kernel k.tif")
    assert [deviations(m) for m in solved] == 4 * [[1, 1, 1], [1, 2, 3]]


def test_a_flat_kernel_works_plane_by_plane_beside_a_deep_one(restore, solved):
    tifffile.imwrite("a.tif", HYPERSTACK[0], imagej=True, metadata={"axes": "ZCYX"})
    restore("a.tif -o b.tif --kernel gaussian:1,2 --kernel gaussian:1,1,1 --scale 1.5")
    assert sorted(m.y.ndim for m in solved) == 6 * [4] + [5] and tifffile.imread("b.tif").shape == (6, 2, 36, 42)


def test_the_colours_of_a_picture_and_the_planes_of_a_cube_may_each_have_a_kernel(restore, solved):
    Image.fromarray(RNG.integers(0, 99, (24, 28, 3), np.uint8)).save("a.png")
    tifffile.imwrite("a.tif", HYPERSTACK[0, 0])
    restore("a.png -o b.png --kernel gaussian:1 --kernel gaussian:1,2 --kernel gaussian:3")
    restore("a.tif -o b.tif --kernel gaussian:1 --kernel gaussian:2")
    assert [deviations(solved[0], n) for n in range(3)] == [[1, 1], [1, 2], [3, 3]]
    assert [deviations(m) for m in solved[1:]] == [[1, 1], [2, 2]]


@pytest.mark.parametrize("shape", [(3, 20, 24), (30, 30, 12), (9, 20, 24)])
@pytest.mark.parametrize("kernel", ["k.npy", "k.mat", "k.tif"])
def test_an_array_is_z_y_x_whatever_it_looks_like(restore, solved, shape, kernel):
    from scipy.io import savemat

    np.save("a.npy", array := RNG.random(shape, np.float32)), np.save("m.npy", array > 0.1)
    taps = load_kernel("gaussian:0.6,1,1.5").numpy()
    np.save("k.npy", taps), savemat("k.mat", {"psf": np.moveaxis(taps, 0, 2)}), tifffile.imwrite("k.tif", taps)
    restore(f"a.npy -o b.npy --kernel {kernel} --mask m.npy")
    assert np.array_equal(np.load("b.npy"), 2 * array) and deviations(solved[0]) == [0.6, 1, 1.5]
    assert np.array_equal(solved[0].measured[0, 0], array > 0.1)


def test_planes_that_are_called_channels_are_depth_for_a_deep_kernel_with_a_warning(restore, solved):
    tifffile.imwrite("a.tif", HYPERSTACK[0, :, 0], imagej=True)
    assert "taken for depth" in restore("a.tif -o b.tif --kernel gaussian:1,1,1")["warnings"][0] and len(solved) == 1


@pytest.mark.parametrize("stated", [True, False])
def test_a_psf_at_another_spacing_is_resampled(restore, solved, stated):
    def save(name, array, z, xy):
        tifffile.imwrite(
            name, array, imagej=True, resolution=(1 / xy,) * 2, metadata={"axes": "ZYX", "spacing": z, "unit": "um"}
        )

    save("k.tif", load_kernel("gaussian:3,4,4").numpy(), 0.1, 0.05)
    save("a.tif", HYPERSTACK[0, :, 0], *((0.3, 0.1) if stated else (1, 1)))
    record = restore("a.tif -o b.tif --kernel k.tif" + " --spacing 0.3,0.1,0.1" * (not stated))
    assert deviations(solved[0]) == [1, 2, 2] and "resampled" in record["kernel_mends"][0]


def test_the_optics_come_from_the_file_and_the_result_records_them(restore, solved):
    channels = {"EmissionWavelength": [450, 670], "EmissionWavelengthUnit": ["nm"] * 2}
    sizes = {"PhysicalSizeX": 0.08, "PhysicalSizeY": 0.08, "PhysicalSizeZ": 0.2}
    tifffile.imwrite("a.ome.tif", HYPERSTACK[0], metadata={"axes": "ZCYX", "Channel": channels, **sizes})
    restore("a.ome.tif -o b.ome.tif --kernel widefield:NA=1.2 --dtype float32")
    blue, red = (m.operator.kernel.pattern for m in solved)
    assert blue.ndim == 3 and blue.max() / red.max() == pytest.approx((670 / 450) ** 2, rel=0.1)
    with tifffile.TiffFile("b.ome.tif") as file:
        assert all(text in file.ome_metadata for text in ("costa 0", "--kernel widefield:NA=1.2", "wavelength=670"))
        assert np.array_equal(file.asarray(), 2 * HYPERSTACK[0]) and file.asarray().dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["beads", "beads:a.tif", "a.tif"])
def test_beads_give_a_deep_kernel(restore, solved, spec):
    tifffile.imwrite("a.tif", beads((21, 72, 72), (2, 1.2, 1.5)))
    restore(f"a.tif -o b.tif --kernel {spec}")
    assert deviations(solved[0]) == [2, 1.2, 1.5]


def test_each_exposure_has_the_kernel_of_its_own_stars_in_pixels_of_the_result(restore, solved):
    tifffile.imwrite("a.tif", np.stack([beads((72, 72), std) for std in (1.2, 2)]))
    restore("a.tif -o b.tif --kernel stars --scale 2 --sampling corner")
    assert [deviations(m) for m in solved] == [[2.4, 2.4], [4, 4]]


@pytest.mark.parametrize("suffix", ["npy", "tif", "fits"])
def test_a_saved_volume_reads_back(restore, solved, suffix):
    np.save("a.npy", HYPERSTACK[0, :, 0])
    restore(f"a.npy -o b.npy --kernel confocal:NA=1,wavelength=500 --spacing .3,.1,.1 --save-kernel k.{suffix}")
    assert not restore(f"a.npy -o c.npy --kernel k.{suffix}")["warnings"]
    assert solved[0].operator.kernel.reach == solved[1].operator.kernel.reach
    first, again = (m.operator.kernel.taps.max().item() for m in solved)
    assert first == pytest.approx(again, rel=1e-3)


def test_a_long_run_says_how_far_it_is_in_a_log(cli, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    tifffile.imwrite("a.tif", HYPERSTACK, imagej=True, metadata={"axes": "TZCYX"})
    assert "3 of 4 volumes done" in cli("restore", "a.tif", "-o", "b.tif", "--kernel", "gaussian:1,1,1")[2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("flat.tif --kernel gaussian:1,1,1", "no Z axis"),
        ("a.tif --kernel gaussian:1 --kernel gaussian:2 --kernel gaussian:3", "3 kernels for 2 channels"),
        ("a.tif --kernel auto --kernel gaussian:2", "no other"),
        ("a.tif --kernel widefield:NA=1.4,wavelength=520", "--spacing Z,Y,X"),
        ("a.tif --kernel widefield --spacing 1,1,1", "NA or wavelength"),
        ("a.tif --kernel widefield:NA=1.4,wavelength=520 --spacing 300,130,130", "is the spacing right"),
        ("a.tif --spacing 1", "Z,Y,X or Y,X"),
        ("a.tif --kernel gaussian:1,1,1 --save-kernel k.png", "several planes"),
        ("a.tif --save-kernel k.tif", "needs a --kernel"),
        ("flat.tif --kernel stars", "no point of light"),
        ("a.tif --kernel beads:gone.tif", "no such file"),
    ],
)
def test_what_does_not_fit_is_refused_before_any_work(cli, solved, tmp_path, arguments, cause):
    tifffile.imwrite("a.tif", HYPERSTACK[0], imagej=True, metadata={"axes": "ZCYX"})
    tifffile.imwrite("flat.tif", HYPERSTACK[0, 0, 0])
    status, _, error = cli("restore", *arguments.split(), "-o", "b.tif")
    assert status and cause in error and not solved and len(list(tmp_path.iterdir())) == 2
