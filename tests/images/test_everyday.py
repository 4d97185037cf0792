"""Animations, inks, and the rule that metadata is kept and made true, or named as lost."""

import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence, IptcImagePlugin, PngImagePlugin
from PIL.ExifTags import IFD

from costa.images.metadata import Kept
from costa.images.reading import read_stack

IPTC = b"\x1c\x02\x78\x00\x07Caption"
MOVING = (".gif", ".png", ".webp")


@pytest.mark.parametrize("after", MOVING)
@pytest.mark.parametrize("before", MOVING)
@pytest.mark.parametrize(("mode", "loop"), [("RGB", 0), ("RGBA", 3)])
def test_an_animation_keeps_its_frames_and_timing(tmp_path, convert, before, after, mode, loop):
    frames = np.zeros((3, 12, 16, 4), np.uint8)
    for number, frame in enumerate(frames):
        frame[2:8, 4 * number : 4 * number + 5] = 200, 60 * number, 30, 255
        frame[4, 4 * number + 2] *= before != ".webp"  # or Pillow would write it without alpha
    first, *rest = (Image.fromarray(frame).convert(mode) for frame in frames)
    options = {".gif": {"disposal": 2}, ".webp": {"lossless": True}}.get(before, {})
    source, output = tmp_path / f"a{before}", tmp_path / f"b{after}"
    first.save(source, save_all=True, append_images=rest, duration=[80, 120, 200], loop=loop, **options)
    assert not convert(source, output, 2)
    with Image.open(output) as image:
        shown = [(np.array(frame.convert(mode)), frame.info["duration"]) for frame in ImageSequence.Iterator(image)]
    assert [duration for _, duration in shown] == [80, 120, 200]
    for (new, _), old in zip(shown, frames, strict=True):
        seen = old[..., 3:] > 0 if mode == "RGBA" else True
        np.testing.assert_array_equal(new[::2, ::2] * seen, old[..., : len(mode)])
        assert mode == "RGB" or (new[::2, ::2, 3] == old[..., 3]).all()
    assert read_stack(output).arrangement.headers[Kept.TIMING].plays == loop + (loop and before == ".gif")
    assert "timing" in convert(source, tmp_path / "b.tif")


def test_a_gif_that_plays_once_does_not_loop(tmp_path, convert):
    first, second = (Image.new("L", (9, 9), level) for level in (20, 200))
    first.save(tmp_path / "a.gif", save_all=True, append_images=[second], comment=b"words")
    assert not convert(tmp_path / "a.gif", tmp_path / "b.gif")
    with Image.open(tmp_path / "b.gif") as image:
        assert (image.n_frames, image.info.get("loop"), image.info["comment"]) == (2, None, b"words")


@pytest.mark.parametrize("before", [".tif", ".jpg"])
def test_inks_stay_inks_where_the_format_has_them(tmp_path, convert, before):
    Image.new("CMYK", (16, 8), inks := (20, 120, 220, 60)).save(source := tmp_path / f"a{before}")
    for name in ("b.tif", "b.jpg"):
        assert not convert(source, tmp_path / name)
        with Image.open(tmp_path / name) as image:
            assert image.mode == "CMYK" and image.getpixel((3, 3)) == pytest.approx(inks, abs=1)
    assert "CMYK" in convert(source, tmp_path / "b.png")
    assert read_stack(tmp_path / "b.png").frames[0].samples[3, 3] == pytest.approx([180, 103, 27], abs=2)


def test_png_text_is_kept_in_a_png_and_named_elsewhere(tmp_path, convert, counts):
    info = PngImagePlugin.PngInfo()
    info.add_text("parameters", "a cat")
    info.add_text("workflow", "{}" * 500, zip=True)
    info.add_itxt("Title", "猫")
    info.add(b"prVt", b"private")
    Image.fromarray(counts(9, 11)).save(tmp_path / "a.png", pnginfo=info)
    assert (
        convert(tmp_path / "a.png", tmp_path / "b.png", 2, provenance="made so")
        == "the result is without the PNG chunks prVt"
    )
    with Image.open(tmp_path / "a.png") as old, Image.open(tmp_path / "b.png") as new:
        assert new.text == old.text | {"costa": "made so"}
    assert "PNG text" in convert(tmp_path / "b.png", tmp_path / "c.tif")


def test_iptc_goes_between_tiff_and_jpeg(tmp_path, convert, counts):
    tifffile.imwrite(
        tmp_path / "a.tif", counts(9, 11, dtype=np.uint8), extratags=[(33723, 4, 3, struct.unpack("<3I", IPTC))]
    )
    for before, after in (("a.tif", "b.jpg"), ("b.jpg", "c.jpg"), ("c.jpg", "d.tif")):
        assert not convert(tmp_path / before, tmp_path / after)
        with Image.open(tmp_path / after) as image:
            assert IptcImagePlugin.getiptcinfo(image)[2, 120] == b"Caption"
    assert "IPTC" in convert(tmp_path / "b.jpg", tmp_path / "e.png")


def shown_in_srgb(path):
    frame = read_stack(path).frames[0]
    srgb = imagecodecs.cms_profile("srgb")
    return imagecodecs.cms_transform(
        frame.samples, frame.metadata.icc_profile, srgb, colorspace="rgb", outcolorspace="rgb"
    )[0, 0]


def test_a_colour_space_without_a_profile_becomes_one(tmp_path, convert):
    exif, linear = Image.Exif(), PngImagePlugin.PngInfo()
    exif[IFD.Exif] = {0xA001: 0xFFFF, IFD.Interop: {1: "R03"}}
    linear.add(b"gAMA", (100_000).to_bytes(4))
    Image.new("RGB", (8, 8), (120, 180, 100)).save(tmp_path / "a.jpg", exif=exif, quality=100)
    Image.new("RGB", (8, 8), (55, 55, 55)).save(tmp_path / "a.png", pnginfo=linear)
    for name, colour, word in (("a.jpg", (83, 181, 95), "Adobe RGB"), ("a.png", (128, 128, 128), "gamma")):
        assert not convert(tmp_path / name, tmp_path / "b.tif")
        assert shown_in_srgb(tmp_path / "b.tif") == pytest.approx(colour, abs=3)
        assert word in convert(tmp_path / name, tmp_path / "b.bmp")
        assert "colour profile" in convert(tmp_path / "b.tif", tmp_path / "c.bmp")


def test_a_panorama_grows_with_its_pixels_and_no_thumbnail_is_left(tmp_path, convert):
    xmp = '<a GPano:FullPanoWidthPixels="{}"><GPano:CroppedAreaTopPixels>{}</GPano:CroppedAreaTopPixels>{}</a>'
    thumbnail = b"\xff\xd8the old picture\xff\xd9"
    exif = b"Exif\0\0II*\0" + struct.pack("<IHHHIII", 8, 1, 274, 3, 1, 1, 26)
    exif += struct.pack("<HHHIIHHIII", 2, 513, 4, 1, 56, 514, 4, 1, len(thumbnail), 0) + thumbnail + b"more"
    old = xmp.format(40, 3, "<xmp:Thumbnails>the old picture</xmp:Thumbnails>")
    Image.new("L", (16, 8)).save(tmp_path / "a.jpg", exif=exif, xmp=old.encode())
    assert not convert(tmp_path / "a.jpg", tmp_path / "b.jpg", 2)
    content = (tmp_path / "b.jpg").read_bytes()
    assert xmp.format(80, 6, "").encode() in content and b"old picture" not in content and b"more" in content


def test_white_in_ten_bits_is_white(tmp_path):
    white = np.full((16, 16, 3), 65535, np.uint16)
    pytest.importorskip("pillow_heif").encode("RGB;16", (16, 16), white.tobytes(), tmp_path / "a.heic", quality=-1)
    np.testing.assert_array_equal(read_stack(tmp_path / "a.heic").frames[0].samples, white)
