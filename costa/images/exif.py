"""EXIF and XMP for an image that has been turned upright, and perhaps enlarged."""

import re
import struct
import warnings
from contextlib import suppress
from fractions import Fraction

from PIL import Image
from PIL.ExifTags import IFD, Interop
from PIL.ExifTags import Base as Tag

from costa.images.metadata import Metadata

PREFIX = b"Exif\0\0"
_SHORT, _LONG, _RATIONAL = 3, 4, 5
_SIZES = ((Tag.ImageWidth, Tag.ImageLength), (Tag.ExifImageWidth, Tag.ExifImageHeight))
_THUMBNAILS = ((Tag.JpegIFOffset, Tag.JpegIFByteCount), (Tag.StripOffsets, Tag.StripByteCounts))
_RESOLUTIONS = ((Tag.XResolution, Tag.YResolution), (Tag.FocalPlaneXResolution, Tag.FocalPlaneYResolution))


def bare(exif: bytes | None) -> bytes | None:
    return re.sub(rb"\A(?:Exif\0\0)+", b"", exif or b"") or None


def says_adobe_rgb(metadata: Metadata) -> bool:
    """Cameras embed no profile, and name the space in the index for interoperability."""
    return b"R03\0" in (metadata.exif or b"") and _directory(metadata, IFD.Interop).get(Interop.InteropIndex) == "R03"


def states_resolution(metadata: Metadata) -> bool:
    return Tag.XResolution in _directory(metadata, None)


def _directory(metadata: Metadata, code: IFD | None) -> dict[int, object]:
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # Pillow raises nearly any type on odd tags.
        (data := Image.Exif()).load(metadata.exif or b"")
        return dict(data.get_ifd(code) if code else data)
    return {}


def updated_exif(metadata: Metadata, height: int, width: int) -> bytes | None:
    """None if there is none, or it is broken.

    The values are overwritten where they lie. Writing the data anew would move the camera maker's notes, which
    point at fixed places.
    """
    data = bytearray(metadata.exif or b"")
    order = {b"II": "<", b"MM": ">"}.get(bytes(data[:2]))
    if order is None:
        return None

    def read(form: str, place: int) -> tuple[int, ...]:
        return struct.unpack_from(order + form, data, place)

    def write(form: str, place: int, *values: int) -> None:
        struct.pack_into(order + form, data, place, *values)

    def entries(start: int) -> dict[int, int]:
        places = range(start + 2, start + 2 + 12 * read("H", start)[0], 12)
        return {read("H", place)[0]: place for place in places}

    def value(place: int) -> int:
        return read("H" if read("H", place + 2)[0] == _SHORT else "I", place + 8)[0]

    def erase_thumbnail(link: int) -> None:
        """It shows the old picture."""
        start = read("I", link)[0]
        write("I", link, 0)
        with suppress(struct.error):
            places = entries(start) if start else {}
            for offset, length in _THUMBNAILS:
                if offset in places and length in places and read("I", places[offset] + 4)[0] == 1:
                    span = slice(value(places[offset]), value(places[offset]) + value(places[length]))
                    data[span] = b"" if span.stop >= len(data) else bytes(len(data[span]))

    try:
        first = read("I", 4)[0]
        places = entries(first)
        if IFD.Exif in places:
            places |= entries(read("I", places[IFD.Exif] + 8)[0])
        erase_thumbnail(first + 2 + 12 * read("H", first)[0])
        if Tag.Orientation in places:
            write("HIHH", places[Tag.Orientation] + 2, _SHORT, 1, 1, 0)
        for pair in _SIZES:
            for tag, length in zip(pair, (width, height), strict=True):
                if tag in places:
                    write("HII", places[tag] + 2, _LONG, 1, length)
        for pair in _RESOLUTIONS:
            if all(tag in places and read("H", places[tag] + 2)[0] == _RATIONAL for tag in pair):
                spots = [read("I", places[tag] + 8)[0] for tag in pair]
                old = [read("II", spot) for spot in (spots[::-1] if metadata.transposed else spots)]
                for spot, (numerator, denominator), zoom in zip(spots, old, _zooms(metadata), strict=True):
                    numerator, denominator = numerator * zoom.numerator, denominator * zoom.denominator
                    excess = max(max(numerator, denominator).bit_length() - 32, 0)
                    write("II", spot, numerator >> excess, denominator >> excess)
    except struct.error:
        return None
    return bytes(data)


def updated_xmp(metadata: Metadata, height: int, width: int) -> bytes | None:
    if not (xmp := metadata.xmp):
        return None
    values: dict[str, object] = {
        "tiff:Orientation": 1,
        "tiff:ImageWidth": width,
        "tiff:ImageLength": height,
        "exif:PixelXDimension": width,
        "exif:PixelYDimension": height,
        # The video that a phone appends to such a file is not copied.
        "GCamera:MotionPhoto": 0,
        "GCamera:MicroVideo": 0,
    }
    for stem in ("tiff:", "exif:FocalPlane"):
        names = [f"{stem}{axis}Resolution" for axis in "XY"]
        found = [re.search(_start(name) + rb"(\d{1,12}/[1-9]\d{0,11})", xmp) for name in names]
        found = found[::-1] if metadata.transposed else found
        for name, match, zoom in zip(names, found, _zooms(metadata), strict=True):
            if match:
                value = zoom * Fraction(match[2].decode())
                values[name] = f"{value.numerator}/{value.denominator}"
    for along, factor in zip(("Width|Left", "Height|Top"), metadata.zoom, strict=True):  # a panorama's sizes
        for name, old in re.findall(
            rf"(GPano:(?:Cropped|Full|Largest)\w*(?:{along})(?:Pixels)?)[\s=\"'>]+(\d{{1,12}})".encode(), xmp
        ):
            values[name.decode()] = round(factor * int(old))
    xmp = re.sub(rb"(?s)<(x[ma]p:Thumbnails)\b[^>/]*>.*?</\1>", b"", xmp)
    for name, new in values.items():
        xmp = re.sub(_start(name) + rb"[\d/]+", rb"\g<1>" + str(new).encode(), xmp)
    return xmp


def _zooms(metadata: Metadata) -> list[Fraction]:
    return [Fraction(zoom).limit_denominator(10**5) for zoom in metadata.zoom]


def _start(name: str) -> bytes:
    """What stands before a property's value, whether it is an attribute or an element."""
    return rb"((?<!/)\b" + name.encode() + rb"""\s*(?:=\s*["']|>\s*))"""
