import imagecodecs
import numpy as np
import pytest
from PIL import Image, JpegImagePlugin, PngImagePlugin

from costa.errors import CostaError
from costa.images.levels import quantise
from costa.images.metadata import Metadata
from costa.images.reading import read_samples, read_stack
from costa.images.stack import Frame, Stack
from costa.images.writing import write_image, write_stack

VALUES = np.random.default_rng(0).random((9, 11, 4))
RGBA = (255 * VALUES).astype(np.uint8)
RGB = RGBA[..., :3]
SRGB = imagecodecs.cms_profile("srgb")


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [(".png", "uint8"), (".PNG", "uint16"), (".tif", "uint8"), (".tiff", "uint16"), (".tif", "float32")],
)
def test_depth_and_alpha_survive_exactly(tmp_path, suffix, dtype, channels):
    white = 1 if dtype == "float32" else np.iinfo(dtype).max
    samples, path = (VALUES[..., :channels] * white).astype(dtype), tmp_path / f"out{suffix}"
    write_image(samples, path)
    decode = imagecodecs.png_decode if suffix.lower() == ".png" else imagecodecs.tiff_decode
    np.testing.assert_array_equal(decode(path.read_bytes()), samples.squeeze(), strict=True)
    np.testing.assert_array_equal(read_stack(path).frames[0].samples, samples, strict=True)


@pytest.mark.parametrize(("suffix", "channels"), [(".webp", 3), (".webp", 4), (".bmp", 1), (".bmp", 3)])
def test_webp_and_bmp_are_lossless(tmp_path, suffix, channels):
    samples = (VALUES[..., :channels] * 255).astype(np.uint8)
    samples[0, :, -1] = 0
    write_image(samples, tmp_path / f"out{suffix}")
    with Image.open(tmp_path / f"out{suffix}") as image:
        np.testing.assert_array_equal(image, samples.squeeze())


def test_jpeg_has_high_quality_and_full_chroma(tmp_path):
    write_image(RGB, tmp_path / "a.jpg")
    with Image.open(tmp_path / "a.jpg") as image:
        assert JpegImagePlugin.get_sampling(image) == 0
    assert np.abs(read_stack(tmp_path / "a.jpg").array() / 255 - RGB / 255).mean() < 0.02


@pytest.mark.parametrize("shape", [(9, 11), (9, 11, 1), (9, 11, 3), (9, 11, 4), (1, 9, 11), (3, 9, 11)])
@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [("f2", 0, 1), ("f4", -0.2, 1.2), ("f8", 0, 255), ("f4", 0, 3e4), ("i2", -1000, 3000), ("i8", 0, 255)],
)
def test_npy_comes_back_in_its_layout_type_and_scale(tmp_path, convert, shape, dtype, low, high):
    array = np.linspace(low, high, np.prod(shape)).reshape(shape).astype(dtype)
    if shape[-1] == 4:
        array[..., 3] = 1
    np.save(tmp_path / "in.npy", array)
    convert(tmp_path / "in.npy", tmp_path / "out.NPY")
    np.testing.assert_allclose(np.load(tmp_path / "out.NPY"), array, atol=1e-6 * high, strict=True)


def test_integers_are_rounded_and_clipped_and_floats_are_not():
    pixels = np.array([[-0.5, 0.4 / 255, 0.6 / 255, 1.5]], np.float32)
    assert quantise(pixels, np.dtype("uint8"), 0, 255).tolist() == [[0, 0, 1, 255]]
    np.testing.assert_array_equal(quantise(pixels, pixels.dtype, 0, 1), pixels)


def write_rgb(samples, path, **metadata):
    write_stack(Stack([Frame(samples, Metadata(channels="RGB", **metadata))]), path)


@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [(".png", "uint8"), (".png", "uint16"), (".tif", "uint16"), (".jpg", "uint8"), (".webp", "uint8")],
)
def test_profile_and_resolution_survive(tmp_path, suffix, dtype):
    path = tmp_path / f"a{suffix}"
    write_rgb(RGB.astype(dtype), path, icc_profile=SRGB, dpi=(300.0, 150.0))
    with Image.open(path) as image:
        assert image.info["icc_profile"] == SRGB
    picture = read_samples(path)[2]
    assert picture.icc_profile == SRGB
    assert picture.dpi == (None if suffix == ".webp" else pytest.approx((300, 150), abs=0.02))


def test_png_gamma_survives(tmp_path, convert):
    info = PngImagePlugin.PngInfo()
    info.add(b"gAMA", (100_000).to_bytes(4))
    Image.new("RGB", (8, 8)).save(tmp_path / "in.png", pnginfo=info)
    convert(tmp_path / "in.png", tmp_path / "out.png")
    with Image.open(tmp_path / "out.png") as image:
        assert image.info["gamma"] == 1


def test_a_profile_of_another_colour_space_is_left_off(tmp_path):
    write_rgb(RGB, tmp_path / "a.jpg", icc_profile=SRGB[:16] + b"CMYK" + SRGB[20:])
    with Image.open(tmp_path / "a.jpg") as image:
        assert "icc_profile" not in image.info


def test_an_upscaled_rotated_photograph_stays_upright(tmp_path, convert):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (16, 8)).save(tmp_path / "in.jpg", exif=exif, dpi=(300, 150))
    convert(tmp_path / "in.jpg", tmp_path / "out.jpg", 2)
    with Image.open(tmp_path / "out.jpg") as image:
        assert (image.size, image.info["dpi"], image.getexif()[0x0112]) == ((16, 32), (300, 600), 1)


@pytest.mark.parametrize(
    ("samples", "name", "message"),
    [
        (RGB, "a.xyz", r"must end in .*\.png"),
        (RGB.astype("uint16"), "a.jpg", r"16-bit samples; use \.png or \.tif"),
        (RGB.astype("float32"), "a.png", r"float32 samples; use \.tif or \.npy"),
        (RGBA, "a.jpg", r"alpha channel; use \.png"),
        (RGBA, "a.bmp", r"alpha channel; use \.png"),
        (np.zeros((1, 16_384, 1), "uint8"), "a.webp", r"16383 pixels; use \.png"),
    ],
)
def test_a_format_that_would_lose_something_names_one_that_would_not(tmp_path, samples, name, message):
    with pytest.raises(CostaError, match=message):
        write_image(samples, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_opaque_alpha_is_no_loss(tmp_path):
    write_image(np.dstack([RGB, np.full_like(RGB[..., 0], 255)]), tmp_path / "a.jpg")
    assert read_samples(tmp_path / "a.jpg")[1] is None


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.png"
    path.write_bytes(b"old")
    with pytest.raises(CostaError, match="cannot write"):
        write_rgb(RGB.astype("float32"), path)  # which the encoder refuses
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"old")
