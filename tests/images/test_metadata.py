"""Photographs keep what their camera and their editor wrote."""

import imagecodecs
import numpy as np
import pytest
from PIL import Image
from PIL.ExifTags import GPS, IFD
from PIL.ExifTags import Base as Tag
from PIL.TiffImagePlugin import IFDRational

from costa.datasets.pictures import load_picture
from costa.errors import CostaError
from costa.images.folders import survey
from costa.images.formats import extras
from costa.images.formats.tiff import writing as tiff_writing
from costa.images.reading import read_samples, read_stack
from costa.images.stack import Frame, Stack
from costa.images.writing import check_stack_writable, write_stack

ROWS, COLUMNS = np.mgrid[:32, :48]
RGB = np.dstack([7 * ROWS, 5 * COLUMNS, 0 * ROWS + 90]).astype(np.uint8)
XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description tiff:Orientation="{}" exif:PixelXDimension=\'{}\'>'
    "<exif:PixelYDimension>{}</exif:PixelYDimension><dc:title>Zoë</dc:title></rdf:Description></x:xmpmeta>"
)
MAKER_NOTE = b"its offsets count from the start"


def camera_exif():
    exif = Image.Exif()
    exif.update({Tag.Orientation: 6, Tag.Make: "Maker", Tag.Copyright: "(c) Owner"})
    exif[IFD.Exif] = {
        Tag.DateTimeOriginal: "2020:01:02 03:04:05",
        Tag.ExposureTime: IFDRational(1, 15),
        Tag.ExifImageWidth: 48,
        Tag.ExifImageHeight: 32,
        Tag.FocalPlaneXResolution: IFDRational(2**32 - 2, 2**20),
        Tag.FocalPlaneYResolution: IFDRational(100),
        Tag.MakerNote: MAKER_NOTE,
    }
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N", GPS.GPSLatitude: (48.0, 51.0, 30.0)}
    return exif.tobytes()


def copy(source, output, scale=1):
    stack = read_stack(source)
    check_stack_writable(stack, output, scale)
    samples, metadata = stack.frames[0].samples, stack.frames[0].metadata
    return write_stack(
        Stack([Frame(samples.repeat(scale, 0).repeat(scale, 1), metadata.enlarged(scale, True))]), output
    )


@pytest.mark.parametrize("suffix", [".jpg", ".jfif", ".png", ".webp", ".avif", ".heic", ".tif", ".big.tif"])
def test_exif_and_xmp_survive_with_orientation_and_size_put_right(tmp_path, monkeypatch, suffix):
    if suffix == ".heic":
        pytest.importorskip("pillow_heif")
    if suffix == ".big.tif":
        monkeypatch.setattr(tiff_writing, "_CLASSIC_BYTES", 0)
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=camera_exif(), xmp=XMP.format(6, 48, 32).encode(), quality=95)
    assert not copy(tmp_path / "a.jpg", tmp_path / f"b{suffix}", 2)
    assert not copy(tmp_path / f"b{suffix}", tmp_path / "c.png")
    with Image.open(tmp_path / "c.png") as image:
        exif, xmp, pixels = image.getexif(), image.info["xmp"], np.asarray(image, int)
    shot = exif.get_ifd(IFD.Exif)
    assert np.abs(pixels[::2, ::2] - np.rot90(RGB, -1)).mean() < 3
    assert (exif.get(Tag.Orientation, 1), exif[Tag.Make], exif[Tag.Copyright]) == (1, "Maker", "(c) Owner")
    assert (shot[Tag.DateTimeOriginal], shot[Tag.ExposureTime]) == ("2020:01:02 03:04:05", IFDRational(1, 15))
    assert (shot[Tag.ExifImageWidth], shot[Tag.ExifImageHeight]) == (64, 96)
    assert [float(shot[Tag.FocalPlaneXResolution + n]) for n in (0, 1)] == pytest.approx([200, 8192])
    assert exif.get_ifd(IFD.GPSInfo)[GPS.GPSLatitude] == (48, 51, 30)
    assert xmp.decode() == XMP.format(1, 64, 96)


def test_the_makers_note_stays_in_its_place_and_the_old_thumbnail_goes(tmp_path):
    exif = bytearray(camera_exif())
    link = 16 + 12 * int.from_bytes(exif[14:16])
    exif[link : link + 4] = (len(exif) - 6).to_bytes(4)
    exif += b"\0\1" + b"\1\3\0\3\0\0\0\1\0\6\0\0" + bytes(4)
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=bytes(exif))
    copy(tmp_path / "a.jpg", tmp_path / "b.jpg")
    with Image.open(tmp_path / "a.jpg") as old, Image.open(tmp_path / "b.jpg") as new:
        assert new.info["exif"].index(MAKER_NOTE) == exif.index(MAKER_NOTE)
        assert old.getexif().get_ifd(IFD.IFD1) and not new.getexif().get_ifd(IFD.IFD1)


@pytest.mark.filterwarnings("ignore:Truncated File Read")
@pytest.mark.parametrize(
    ("options", "name", "line"),
    [
        ({"exif": camera_exif()}, "b.bmp", ".bmp cannot keep the EXIF data"),
        ({"exif": camera_exif()[:30]}, "b.jpg", "EXIF data is broken"),
        ({"exif": camera_exif()[:30]}, "b.tif", "EXIF data is broken"),
        ({"xmp": b"<a>" * 30_000}, "b.jpg", "XMP data is too large"),
    ],
)
def test_metadata_that_cannot_be_kept_is_named_and_costs_no_pixels(tmp_path, options, name, line):
    Image.fromarray(RGB).save(tmp_path / "a.webp", **options)
    (said,) = copy(tmp_path / "a.webp", tmp_path / name)
    assert line in said and read_samples(tmp_path / name)[0].size == RGB.size


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
@pytest.mark.parametrize("suffix", [".avif", ".heic"])
def test_avif_and_heic_hold_grey_and_alpha_at_odd_sizes(tmp_path, suffix, mode):
    if suffix == ".heic":
        pytest.importorskip("pillow_heif")
    Image.fromarray(np.dstack([RGB, RGB[..., 1]])[:31, :45]).convert(mode).save(tmp_path / "a.png")
    copy(tmp_path / "a.png", tmp_path / f"b{suffix}")
    old, new = (read_stack(tmp_path / name).array() / 255 for name in ("a.png", f"b{suffix}"))
    if mode == "LA" and new.shape[2] == 4:
        old = old[..., [0, 0, 0, 1]]
    assert new.shape == old.shape and np.abs(new - old).mean((0, 1)).max() < 0.01


@pytest.mark.parametrize(("suffix", "bits"), [(".avif", 10), (".avif", 12), (".heic", 10)])
def test_deep_photographs_keep_their_bits_and_colour_space_where_they_can(tmp_path, suffix, bits):
    path, deep = tmp_path / f"a{suffix}", RGB.astype(np.uint16) * 257
    if suffix == ".avif":
        path.write_bytes(imagecodecs.avif_encode(deep >> 16 - bits, 95, bitspersample=bits, primaries=9, transfer=16))
    else:
        codes = {"color_primaries": 9, "transfer_characteristics": 16}
        pytest.importorskip("pillow_heif").encode("RGB;16", (48, 32), deep.tobytes(), path, quality=95, **codes)
    for name in ("b.png", "b.heic")[: 1 + (suffix == ".heic")]:
        assert not copy(path, tmp_path / name)
        (frame,) = read_stack(tmp_path / name).frames
        assert frame.samples.dtype == "uint16" and dict(frame.metadata.png_colour)[b"cICP"][:2] == bytes([9, 16])
    said = " ".join(copy(path, tmp_path / "b.jpg"))
    assert "8 bits" in said and "colour space" in said
    for name in ("b.png", "b.jpg"):
        assert np.abs(load_picture(tmp_path / name)[0].numpy() - np.moveaxis(RGB, 2, 0) / 255).mean() < 0.01


@pytest.mark.parametrize("suffix", [".avif", ".heic"])
def test_a_turned_avif_or_heic_is_turned_once(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    if suffix == ".avif":
        Image.fromarray(RGB).save(path, exif=camera_exif())
    else:
        pytest.importorskip("pillow_heif").encode("RGB", (48, 32), RGB.tobytes(), path, exif=camera_exif())
    copy(path, tmp_path / f"b{suffix}")
    assert np.abs(read_stack(tmp_path / f"b{suffix}").frames[0].samples.astype(int) - np.rot90(RGB, -1)).mean() < 4


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    (tmp_path / "a.fits").write_bytes(b"SIMPLE  =".ljust(2880))
    (tmp_path / "b.HEIC").write_bytes(b"\0\0\0\x10ftypheic\0\0\0\0")
    for name, package in (("a.fits", "astropy"), ("b.HEIC", "pillow-heif")):
        with pytest.raises(CostaError, match=f"pip install {package}"):
            read_stack(tmp_path / name)
        assert package in survey(tmp_path)[1][tmp_path / name]
