import io
import struct
import zlib
from types import SimpleNamespace

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from costa.datasets.pictures import load_bytes
from costa.errors import CostaError
from costa.images.folders import list_images
from costa.images.levels import find_levels, full_scale, normalise
from costa.images.reading import check_size, read_samples

RGBA16 = np.random.default_rng(0).integers(0, 65536, (9, 11, 4), np.uint16)
RGBA = (RGBA16 >> 8).astype(np.uint8)
RGB, GREY = RGBA[..., :3].copy(), RGBA[..., 0].copy()


def assert_pixels(path, expected, atol=1e-6):
    """Compare with (H, W) or (H, W, C) values in [0, 1]. Gives the file's type, alpha in [0, 1], and profile."""
    colour, alpha, source = read_samples(path)
    pixels = normalise(colour, *find_levels(colour))
    expected = np.moveaxis(np.atleast_3d(expected), -1, 0).astype(np.float32)
    np.testing.assert_allclose(pixels, expected, atol=atol, strict=True)
    assert pixels.flags.c_contiguous
    alpha = None if alpha is None else alpha[..., 0] / full_scale(alpha.dtype)
    return SimpleNamespace(dtype=colour.dtype.name, alpha=alpha, icc_profile=source.icc_profile)


def chunk(name, content):
    return struct.pack(">I", len(content)) + name + content + struct.pack(">I", zlib.crc32(name + content))


def exif_with(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return exif


@pytest.mark.parametrize("suffix", [".png", ".TIF", ".bmp"])
@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_8_bit_modes_read_as_they_look(tmp_path, suffix, mode):
    path = tmp_path / f"a{suffix}"
    image = Image.fromarray(RGB).convert(mode)
    image.save(path)
    picture = assert_pixels(path, np.asarray(image.convert("L" if mode in "1L" else "RGB")) / 255)
    assert (picture.dtype, picture.alpha) == ("uint8", None)
    rgb = load_bytes(path)
    np.testing.assert_array_equal(rgb, np.asarray(image.convert("RGB")), strict=True)
    assert rgb.flags.writeable


def test_palette_transparency_becomes_alpha(tmp_path):
    Image.fromarray(RGBA).quantize(16).save(tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        expected = np.asarray(image.convert("RGBA")) / 255
    picture = assert_pixels(tmp_path / "a.png", expected[..., :3])
    np.testing.assert_allclose(picture.alpha, expected[..., 3], atol=1e-6)


@pytest.mark.parametrize("samples", [GREY, RGBA16[..., 0].copy()])
def test_a_transparent_grey_becomes_alpha(tmp_path, samples):
    Image.fromarray(samples).save(tmp_path / "a.png", transparency=int(samples[0, 0]))
    np.testing.assert_array_equal(read_samples(tmp_path / "a.png")[1][..., 0] > 0, samples != samples[0, 0])


@pytest.mark.parametrize(("channels", "colours"), [(1, 1), (2, 1), (3, 3), (4, 3)])
def test_16_bit_png_keeps_every_bit(tmp_path, channels, colours):
    path = tmp_path / "a.png"
    path.write_bytes(imagecodecs.png_encode(RGBA16[..., :channels].copy()))
    picture = assert_pixels(path, RGBA16[..., :colours] / 65535)
    assert (picture.alpha is None) == (channels == colours)
    np.testing.assert_array_equal(load_bytes(path), np.rint(RGBA16[..., np.arange(3) % colours] / 257))


@pytest.mark.parametrize(
    ("samples", "options", "expected"),
    [
        (RGBA16[..., :3], {"byteorder": ">", "compression": "lzw"}, RGBA16[..., :3] / 65535),
        (np.moveaxis(RGB, -1, 0), {"photometric": "rgb", "planarconfig": "separate"}, RGB / 255),
        (GREY, {"photometric": "miniswhite", "bigtiff": True}, 1 - GREY / 255),
        (GREY > 99, {"photometric": "miniswhite"}, GREY <= 99),
        (RGBA16[..., 0] >> 4, {"bitspersample": 12}, (RGBA16[..., 0] >> 4) / 4095),
        (RGB / 255, {"photometric": "rgb", "tile": (16, 16)}, RGB / 255),
        (
            np.dstack([RGB / 510, np.full(GREY.shape, 0.5)]),
            {"photometric": "rgb", "extrasamples": ["assocalpha"]},
            RGB / 255,
        ),
    ],
    ids=["big-endian", "planar", "min-is-white", "1-bit", "12-bit", "float", "premultiplied"],
)
def test_tiff_layouts_read_as_they_look(tmp_path, samples, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", samples, **options)
    assert_pixels(tmp_path / "a.tif", expected, atol=1e-5)


def test_jpeg_inside_tiff_reads_as_rgb(tmp_path):
    orange = np.full((16, 16, 3), (200, 100, 30), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", orange, compression="jpeg")
    assert_pixels(tmp_path / "a.tif", orange / 255, atol=0.01)


def test_a_thumbnail_is_not_a_second_page(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(RGB[::2, ::2], subfiletype=1)
        tiff.write(RGB)
    assert_pixels(tmp_path / "a.tif", RGB / 255)


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk_without_a_profile_reads_as_its_colour(tmp_path, suffix):
    image = Image.new("CMYK", (8, 8), (20, 120, 220, 60))
    image.save(tmp_path / f"a{suffix}")
    assert_pixels(tmp_path / f"a{suffix}", np.asarray(image.convert("RGB")) / 255, atol=0.01)


def cmyk_profile():
    """An ICC profile of a press on which cyan alone prints, and prints black."""
    corners = b"".join(bytes([255 * (index < 8), 128, 128]) for index in range(16))
    identity = struct.pack(">9i", *(65536 * np.eye(3, dtype=int).ravel()))
    ramp = bytes(range(256))
    table = b"mft1" + bytes(4) + bytes([4, 3, 2, 0]) + identity + ramp * 4 + corners + ramp * 3
    header = struct.pack(">I4xI12s12x4s88x", 144 + len(table), 0x02100000, b"prtrCMYKLab ", b"acsp")
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_cmyk_goes_through_its_profile_to_srgb(tmp_path, dtype):
    inks = np.eye(4, dtype=dtype)[None] * np.iinfo(dtype).max
    tifffile.imwrite(tmp_path / "a.tif", inks, photometric="separated", iccprofile=cmyk_profile())
    picture = assert_pixels(tmp_path / "a.tif", np.dstack([[[0, 1, 1, 1]]] * 3), atol=0.02)
    assert (picture.icc_profile[16:20], picture.dtype) == (b"RGB ", np.dtype(dtype).name)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".tif"])
def test_exif_orientation_is_applied(tmp_path, suffix, orientation):
    plain, path = tmp_path / f"plain{suffix}", tmp_path / f"a{suffix}"
    Image.fromarray(RGB).save(plain)
    Image.fromarray(RGB).save(path, exif=exif_with(orientation))
    with Image.open(plain) as image:
        stored = Image.fromarray(np.asarray(image))
    stored.getexif()[0x0112] = orientation
    assert_pixels(path, np.asarray(ImageOps.exif_transpose(stored)) / 255)


def test_exif_after_the_pixels_of_a_16_bit_png_is_applied(tmp_path):
    png = imagecodecs.png_encode(RGBA16)
    (tmp_path / "a.png").write_bytes(png[:-12] + chunk(b"eXIf", exif_with(6).tobytes()[6:]) + png[-12:])
    picture = assert_pixels(tmp_path / "a.png", np.rot90(RGBA16[..., :3], -1) / 65535)
    np.testing.assert_allclose(picture.alpha, np.rot90(RGBA16[..., 3], -1) / 65535, atol=1e-6)


def test_content_decides_the_format(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.jpg", "PNG")
    assert_pixels(tmp_path / "a.jpg", RGB / 255)


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (-0.3, 1.4, (-0.3, 1.4)),
        (0, 0.1, (0, 0.1)),
        (0, 0, (0, 0)),
        (0, 204, (0, 0.8)),
        (0, 4000, (0, 1)),
        (0, 1e-6, (0, 1)),
        (-1, 1, (0, 1)),
    ],
)
def test_floats_are_rescaled_only_when_clearly_off_scale(tmp_path, low, high, expected):
    np.save(tmp_path / "a.npy", np.linspace(low, high, 99).reshape(9, 11))
    assert_pixels(tmp_path / "a.npy", np.linspace(*expected, 99).reshape(9, 11))


def test_a_hot_pixel_does_not_set_the_scale(tmp_path):
    array = np.full((64, 64), 0.5)
    array[3, 3] = 100
    np.save(tmp_path / "a.npy", array)
    assert_pixels(tmp_path / "a.npy", array)


def png_claiming(height, width):
    png = imagecodecs.png_encode(GREY)
    return png[:8] + chunk(b"IHDR", struct.pack(">II", width, height) + png[24:29]) + png[33:]


@pytest.mark.filterwarnings("error")
def test_the_size_limit_is_ours_and_comes_from_the_header(tmp_path):
    path = tmp_path / "a.png"
    path.write_bytes(png_claiming(10_000, 19_000))
    with path.open("ab") as file:
        file.write(bytes(20_000))
    check_size(path, 1)
    path.write_bytes(png_claiming(10_000, 20_001))
    with pytest.raises(CostaError, match=r"a\.png.*200 megapixels"):
        read_samples(path)


@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.9])
@pytest.mark.parametrize("name", ["PNG", "JPEG", "TIFF", "WEBP", "BMP", "npy"])
def test_a_truncated_file_is_named(tmp_path, name, kept):
    buffer, samples = io.BytesIO(), np.tile(RGB, (4, 4, 1))
    np.save(buffer, samples) if name == "npy" else Image.fromarray(samples).save(buffer, name)
    (tmp_path / "a.img").write_bytes(buffer.getvalue()[: int(kept * buffer.tell())])
    with pytest.raises(CostaError, match=r"a\.img: .*(empty|truncated|unknown|it is text)"):
        read_samples(tmp_path / "a.img")


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([[0, np.nan]]), "NaN"),
        (np.array([[0, -np.inf]]), "infinite"),
        (GREY + 1j, "complex"),
        (GREY.astype(object), "pickled"),
        (GREY.astype(str), "not numbers"),
        (np.zeros((8, 8, 8)), "shape"),
        (np.zeros((0, 8)), "no pixels"),
    ],
)
def test_an_array_that_is_no_image_names_the_cause(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(CostaError, match=rf"a\.npy.*{cause}"):
        read_samples(tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", [".tif", ".png", ".webp"])
def test_stacks_are_refused(tmp_path, suffix):
    Image.fromarray(RGB).save(tmp_path / f"a{suffix}", save_all=True, append_images=[Image.fromarray(~RGB)])
    with pytest.raises(CostaError, match=r"2 (pages|frames)"):
        read_samples(tmp_path / f"a{suffix}")


def test_listing_is_sorted_and_skips_hidden_and_stray_files(tmp_path):
    for name in ("b.JPG", "a.png", "._a.png", "notes.txt", "sub.png/c.tif", ".cache/d.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert list_images(tmp_path) == [tmp_path / name for name in ("a.png", "b.JPG", "sub.png/c.tif")]


def test_missing_and_empty_places_are_errors(tmp_path):
    with pytest.raises(CostaError, match="holds no image"):
        list_images(tmp_path)
    with pytest.raises(CostaError, match="does not exist"):
        list_images(tmp_path / "gone")
    with pytest.raises(CostaError, match=r"gone\.png: No such file"):
        read_samples(tmp_path / "gone.png")
