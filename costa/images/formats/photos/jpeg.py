"""JPEG."""

import re
import struct
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from costa.errors import CostaError
from costa.images.exif import PREFIX
from costa.images.formats.format import Contents, Format
from costa.images.formats.photos.pillow import embedded, pillow_source, save
from costa.images.metadata import Kept
from costa.images.stack import Arrangement, Stack
from costa.images.streams import Input, Output

# What one segment of a JPEG file holds, after its name.
_JPEG_EXIF, _JPEG_XMP = 65_527, 65_504
_END, _IPTC, _PATHS = b"\xff\xd9", 0x404, range(2000, 3000)
_SEGMENTS = {
    b"MPF\0": "the further images, such as previews and gain maps",
    b"http://ns.adobe.com/xmp/extension/": "the extended XMP data",
    b"JP": "the content credentials",
}


def _open(given: Input) -> Contents:
    image = JpegImageFile(given.file)
    resources = image.info.get("photoshop", {})
    source = replace(pillow_source(image), iptc=resources.get(_IPTC), comment=image.info.get("comment"))
    left_out = [what for mark, what in _SEGMENTS.items() if any(data.startswith(mark) for _, data in image.applist)]
    left_out += ["Photoshop's paths"] * any(code in _PATHS for code in resources)

    def decode() -> np.ndarray:
        pixels = given.file.tell()
        content = given.file.read()
        if content.endswith(b"\0\0") and _END not in content:  # The decoder would take the zeros for a picture.
            raise CostaError("the JPEG file is truncated: it ends in zeros")
        given.file.seek(pixels)
        return source.decode()

    return Contents([replace(source, decode=decode)], Arrangement(left_out=tuple(left_out)))


def _write(output: Output, stack: Stack) -> list[str]:
    frame = stack.frames[0]
    extras, losses = embedded(frame)
    if len(extras.get("xmp", b"")) > _JPEG_XMP:  # Editors pad it, to have room for changes.
        extras["xmp"] = re.sub(rb">\s{64,}<", b">\n<", extras["xmp"])
    for key, limit in (("exif", _JPEG_EXIF + len(PREFIX)), ("xmp", _JPEG_XMP)):
        if len(extras.get(key, b"")) > limit:
            del extras[key]
            losses.append(f"its {key.upper()} data is too large for a JPEG, and is left out; .png keeps it")
    extras |= {"iptc": frame.metadata.iptc or b"", "comment": frame.metadata.comment or b""}
    for key, name in (("iptc", "IPTC data"), ("comment", "comment")):
        if len(extras[key]) > _JPEG_XMP:
            extras[key] = b""
            losses.append(f"its {name} is too large for a JPEG, and is left out")
    if iptc := extras.pop("iptc"):
        resource = b"Photoshop 3.0\0" + b"8BIM" + struct.pack(">HHI", _IPTC, 0, len(iptc)) + iptc + bytes(len(iptc) % 2)
        extras["extra"] = b"\xff\xed" + struct.pack(">H", len(resource) + 2) + resource
    save(output, stack, "JPEG", quality=95, subsampling=0, dpi=frame.metadata.dpi, **extras)
    return losses


def quantization_step(path: Path) -> float:
    """The mean step of the low luminance frequencies, with images in [0, 1]; 0 if the file is no JPEG."""
    try:
        with JpegImageFile(path) as file:
            table = next(iter(file.quantization.values()))
    except (SyntaxError, StopIteration):
        return 0.0
    return fmean(table[8 * row + column] for row in range(4) for column in range(4)) / 255


JPEG = Format(
    name="JPEG",
    suffixes=(".jpg", ".jpeg", ".jfif", ".jpe"),
    magic=rb"\xff\xd8\xff",
    open=_open,
    write=_write,
    alpha=False,
    cmyk=True,
    longest_side=65_500,
    keeps=(Kept.EXIF, Kept.XMP, Kept.IPTC, Kept.COMMENT, Kept.PROFILE, Kept.ADOBE_RGB, Kept.DPI),
)
