"""--crop gives that region of the whole result, in its true place."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from costa.restoration.files import image_source, restoring
from costa.restoration.result import Restoration

COUNTS = np.random.default_rng(0).integers(100, 4000, (2, 6, 40, 48)).astype(np.uint16)
CROP, INSIDE = "2:5,9:30,17:41", np.s_[..., 2:5, 9:30, 17:41]


pytestmark = pytest.mark.usefixtures("in_own_folder")


@pytest.fixture
def unsolved(monkeypatch):
    """In place of the pipeline, y itself. The list gets each measurement."""
    calls = []

    def identity(m, method, shared):
        calls.append(m)
        x = m.operator.enlarged(m.y.nan_to_num(0))
        return Restoration(x=x, p=x, noise=x.new_ones(1), iterations=1)

    monkeypatch.setattr(restoring, "restore_measurement", identity)
    return calls


@pytest.mark.parametrize("kernel", ["gaussian:1", "gaussian:1,1,1"])
@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(("crop", "inside"), [(CROP, INSIDE), ("3:4,:1,40:", np.s_[:, 3:4, :1, 40:])])
def test_the_samples_are_those_of_the_region(restore, unsolved, monkeypatch, kernel, on_disk, crop, inside):
    monkeypatch.setattr(image_source, "LARGE_PLANE", 0 if on_disk else 10**9)
    np.save("a.npy", COUNTS)
    restore(f"a.npy -o b.npy --kernel {kernel} --crop {crop} --scale 2")
    np.testing.assert_array_equal(np.load("b.npy"), COUNTS[inside].repeat(2, -1).repeat(2, -2))


def test_a_region_in_several_blocks_has_no_seam(restore, unsolved):
    zarr = pytest.importorskip("zarr")
    np.save("a.npy", large := np.tile(COUNTS[0], (1, 8, 8)))
    record = restore("a.npy -o b.zarr --kernel gaussian:1,1,1 --crop 1:6,13:290,35:333 --block 150000")
    assert record["tiles"] > 2
    np.testing.assert_array_equal(zarr.open_array("b.zarr/0")[...], large[1:6, 13:290, 35:333])


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_only_the_region_and_its_margin_are_read(restore, unsolved, dtype):
    zarr, large = pytest.importorskip("zarr"), np.tile(COUNTS[0], (1, 10, 8)).astype(dtype)
    zarr.create_array("a.zarr", data=large, chunks=(6, 64, 64), zarr_format=2)
    for chunk in Path("a.zarr").glob("0.[3-9].*"):
        chunk.write_bytes(b"damaged")
    restore("a.zarr -o b.tif --kernel gaussian:1,1,1 --crop 20:150,30:170")
    np.testing.assert_allclose(tifffile.imread("b.tif"), large[:, 20:150, 30:170], rtol=1e-6)
    assert unsolved[0].y.shape[3] > 130


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["png", "npy"])
def test_it_is_that_region_of_the_whole_result(restore, suffix):
    from skimage import data

    sharp = data.camera()[100:300, 150:390].astype(float)
    y = (ndimage.gaussian_filter(sharp, 1.5) + np.random.default_rng(0).normal(0, 3, sharp.shape)).clip(0, 255)
    np.save("a.npy", y.astype(np.uint8))
    Image.fromarray(y.astype(np.uint8)).save("a.png")
    restore(f"a.{suffix} -o whole.npy --kernel gaussian:1.5 --residual whole-residual.npy")
    restore(f"a.{suffix} -o part.npy --kernel gaussian:1.5 --residual residual.npy --crop 30:101,75:160 --report")
    inside = np.s_[30:101, 75:160]
    whole, part = ((x - sharp[inside]).std() for x in (np.load("whole.npy")[inside], np.load("part.npy")))
    assert abs(20 * np.log10(part / whole)) < 0.1
    assert (np.load("residual.npy") - np.load("whole-residual.npy")[inside]).std() < 0.15


def test_a_region_has_the_psf_of_the_whole(restore, unsolved):
    np.save("a.npy", np.tile(COUNTS[0], (6, 1, 1)))
    optics = "--kernel widefield:NA=1.4,wavelength=520 --spacing 0.2,0.1,0.1"
    restore(f"a.npy -o b.npy {optics} --save-kernel whole.npy")
    restore(f"a.npy -o c.npy {optics} --save-kernel part.npy --crop {CROP}")
    np.testing.assert_array_equal(np.load("part.npy"), np.load("whole.npy"))


def test_a_photograph_keeps_its_alpha_and_a_mask_its_place(restore, unsolved):
    picture, mask = (COUNTS[0, :4] // 16).astype(np.uint8).transpose(1, 2, 0), COUNTS[1, 0] > 300
    Image.fromarray(picture).save("a.png")
    np.save("mask.npy", mask)
    record = restore("a.png -o b.png --kernel gaussian:1 --crop 9:30,17:41 --mask mask.npy")
    np.testing.assert_array_equal(Image.open("b.png"), picture[9:30, 17:41])
    np.testing.assert_array_equal(unsolved[0].measured[0, 0], mask)
    assert record["warnings"] == [".png cannot keep the place of the region in its image"]


@pytest.mark.parametrize("scale", [1, 3])
def test_a_fits_cube_keeps_its_place_on_the_sky_and_its_errors(restore, unsolved, scale):
    fits, wcs = pytest.importorskip("astropy.io.fits"), pytest.importorskip("astropy.wcs")
    old = wcs.WCS(naxis=3)
    old.wcs.ctype, old.wcs.crval = ["RA---TAN", "DEC--TAN", "FREQ"], [150, 2, 1e9]
    old.wcs.crpix, old.wcs.cdelt = [20, 30, 1], [-1e-3, 1e-3, 1e6]
    images = [fits.ImageHDU(COUNTS[n], old.to_header(), name) for n, name in enumerate(("SCI", "ERR"))]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("a.fits")
    restore(f"a.fits -o b.fits --kernel gaussian:1 --crop {CROP} --scale {scale}")
    with fits.open("b.fits") as new:
        middle = scale // 2
        for hdu in new[1:]:
            found = wcs.WCS(hdu.header).pixel_to_world_values(middle, middle, 0)
            np.testing.assert_allclose(found, old.pixel_to_world_values(17, 9, 2), rtol=1e-12)
        np.testing.assert_array_equal(new["SCI"].data[:, ::scale, ::scale], COUNTS[0][INSIDE])
        np.testing.assert_array_equal(new["ERR"].data[:, ::scale, ::scale], scale * COUNTS[1][INSIDE])


def test_a_nifti_keeps_its_place_in_the_scanner_and_so_does_its_dicom(restore, unsolved):
    nibabel = pytest.importorskip("nibabel")
    affine = np.array([[0, -2, 0, 10], [1.5, 0, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(COUNTS[0].T, affine), "a.nii")
    restore(f"a.nii -o b.nii --kernel gaussian:1 --crop {CROP}")
    restore("a.nii -o a.dcm --kernel gaussian:1")
    restore("a.dcm -o yx.dcm --kernel gaussian:1 --crop 9:30,17:41")
    restore("yx.dcm -o zyx.dcm --kernel gaussian:1 --crop 2:5,:,:")
    restore("zyx.dcm -o c.nii --kernel gaussian:1")
    for new in map(nibabel.load, ("b.nii", "c.nii")):
        assert new.affine @ (1, 1, 1, 1) == pytest.approx(affine @ (18, 10, 3, 1))
        np.testing.assert_array_equal(new.get_fdata().T, COUNTS[0][INSIDE])


def test_a_geotiff_keeps_its_place_on_the_map(restore, unsolved):
    tags = [(33550, 12, 3, (30, 20, 0)), (33922, 12, 6, (0, 0, 0, 5e5, 4e6, 0))]
    tifffile.imwrite("a.tif", COUNTS[0, 0], extratags=tags)
    assert not restore("a.tif -o b.tif --kernel gaussian:1 --crop 9:30,17:41")["warnings"]
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.pages[0].tags[33922].value == (0, 0, 0, 5e5 + 17 * 30, 4e6 - 9 * 20, 0)


def test_an_ome_tiff_keeps_its_place_on_the_stage(restore, unsolved):
    sizes = {"PhysicalSizeZ": 0.5, "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.1}
    planes = {"PositionX": [3.0] * 12, "PositionXUnit": ["mm"] * 12}
    tifffile.imwrite("a.ome.tif", COUNTS, metadata={"axes": "CZYX", **sizes, "Plane": planes})
    assert "OME-XML" in restore(f"a.ome.tif -o b.ome.tif --kernel gaussian:1 --crop {CROP}")["warnings"][0]
    np.testing.assert_array_equal(tifffile.imread("b.ome.tif"), COUNTS[INSIDE])
    first = pytest.importorskip("ome_types").from_tiff("b.ome.tif", validate=True).images[0].pixels.planes[0]
    assert (first.position_z, first.position_y, first.position_x) == pytest.approx((1.0, 1.8, 3001.7))


def test_an_imagej_stack_keeps_its_origin(restore, unsolved):
    tifffile.imwrite("a.tif", COUNTS.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX", "xorigin": 4})
    restore(f"a.tif -o b.tif --kernel gaussian:1,1,1 --crop {CROP}")
    with tifffile.TiffFile("b.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), COUNTS[INSIDE].swapaxes(0, 1))
        assert [tiff.imagej_metadata[f"{axis}origin"] for axis in "zyx"] == [-2, -9, -13]


def test_a_store_keeps_its_place_at_every_level_also_when_it_is_cropped_again(restore, unsolved):
    zarr, large = pytest.importorskip("zarr"), np.tile(COUNTS[0, :3], (1, 1, 23))
    sizes = {"PhysicalSizeZ": 0.5, "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.1}
    tifffile.imwrite("a.ome.tif", large, metadata={"axes": "ZYX", **sizes})
    restore("a.ome.tif -o b.zarr --kernel gaussian:1 --crop 1:3,2:40,10:1100")
    restore("b.zarr -o c.zarr --kernel gaussian:1 --crop 1:2,3:23,100:201")
    store = zarr.open_group("c.zarr")
    places = [
        level["coordinateTransformations"][1]["translation"] for level in store.attrs["multiscales"][0]["datasets"]
    ]
    assert np.allclose(places, [[1.0, 1.0, 11.0], [1.0, 1.1, 11.05]]) and store["1"].shape == (1, 10, 50)
    np.testing.assert_array_equal(store["0"][...], large[2:3, 5:25, 110:211])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--crop 5,6", "Y0:Y1,X0:X1"),
        ("--crop 9:3,0:8", "from low to high"),
        ("--crop=-4:8,0:8", "from low to high"),
        ("--crop 0:8,40:49", "which is 0:40,0:48"),
        ("--crop 40:,0:8", "beyond the image"),
        ("--crop 0:1,0:8,0:8", "Z axis"),
        ("--crop 0:8,0:8 --scale 1.5", "whole --scale"),
        ("--crop 0:8,0:8 --mri", "for images"),
        ("--crop 0:8,0:8 -o a.npy --overwrite", "would change a.npy"),
    ],
)
def test_a_region_that_cannot_be_had_is_refused(cli, flags, cause):
    np.save("a.npy", COUNTS[0, 0])
    status, _, errors = cli("restore", "a.npy", "-o", "b.npy", *flags.split())
    assert status == 1 and cause in errors and [path.name for path in Path().iterdir()] == ["a.npy"]
