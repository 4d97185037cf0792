"""JPEG."""

import re
from pathlib import Path
from statistics import fmean

from PIL.JpegImagePlugin import JpegImageFile

from costa.images.exif import PREFIX
from costa.images.formats.format import Contents, Format
from costa.images.formats.photos.pillow import embedded, pillow_source, save
from costa.images.metadata import Kept
from costa.images.stack import Stack
from costa.images.streams import Input, Output

# What one segment of a JPEG file holds, after its name.
_JPEG_EXIF, _JPEG_XMP = 65_527, 65_504


def _open(given: Input) -> Contents:
    return Contents([pillow_source(JpegImageFile(given.file))])


def _write(output: Output, stack: Stack) -> list[str]:
    file, frame = output.file, stack.frames[0]
    extras, losses = embedded(frame)
    if len(extras.get("xmp", b"")) > _JPEG_XMP:  # Editors pad it, to have room for changes.
        extras["xmp"] = re.sub(rb">\s{64,}<", b">\n<", extras["xmp"])
    for key, limit in (("exif", _JPEG_EXIF + len(PREFIX)), ("xmp", _JPEG_XMP)):
        if len(extras.get(key, b"")) > limit:
            del extras[key]
            losses.append(f"its {key.upper()} data is too large for a JPEG, and is left out; .png keeps it")
    save(file, frame, "JPEG", quality=95, subsampling=0, dpi=frame.metadata.dpi, **extras)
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
    longest_side=65_500,
    keeps=(Kept.EXIF, Kept.XMP),
)
