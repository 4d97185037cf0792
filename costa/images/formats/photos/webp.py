"""WebP, written without loss."""

from PIL.WebPImagePlugin import WebPImageFile

from costa.images.colour import fitting_profile
from costa.images.formats.format import Contents, Format
from costa.images.formats.photos.pillow import embedded, pillow_source, save
from costa.images.metadata import Kept
from costa.images.stack import Stack
from costa.images.streams import Input, Output


def _open(given: Input) -> Contents:
    return Contents([pillow_source(WebPImageFile(given.file))])


def _write(output: Output, stack: Stack) -> list[str]:
    file, frame = output.file, stack.frames[0]
    # WebP stores grey as RGB, which a grey profile does not fit. `exact` keeps transparent pixels' colour.
    extras, losses = embedded(frame)
    extras["icc_profile"] = fitting_profile(frame.metadata.icc_profile, 3)
    save(file, frame, "WEBP", lossless=True, exact=True, **extras)
    return losses


WEBP = Format(
    name="WebP",
    suffixes=(".webp",),
    magic=rb"RIFF....WEBP",
    open=_open,
    write=_write,
    longest_side=16_383,
    keeps=(Kept.EXIF, Kept.XMP),
)
