"""WebP, written without loss."""

from PIL.WebPImagePlugin import WebPImageFile

from costa.images.formats.format import Contents, Format
from costa.images.formats.photos.animation import animated, timing_options
from costa.images.formats.photos.pillow import as_image, embedded, encoded, pillow_source
from costa.images.metadata import Kept
from costa.images.stack import Stack
from costa.images.streams import Input, Output

_HAS_ALPHA = 0x10


def _open(given: Input) -> Contents:
    image = WebPImageFile(given.file)
    return animated(image, pillow_source(image), image.info.get("loop", 0))


def _write(output: Output, stack: Stack) -> list[str]:
    # WebP stores grey as RGB. `exact` keeps transparent pixels' colour.
    extras, losses = embedded(stack.frames[0], colours=3)
    images = [as_image(frame) for frame in stack.frames]
    content = bytearray(encoded(images, "WEBP", lossless=True, exact=True, **extras, **timing_options(stack)))
    if content[12:16] == b"VP8X" and len(images) > 1 and stack.frames[0].metadata.alpha:
        content[20] |= _HAS_ALPHA  # The encoder forgets it if only the margins, which it crops, are clear.
    output.file.write(content)
    return losses


WEBP = Format(
    name="WebP",
    suffixes=(".webp",),
    magic=rb"RIFF....WEBP",
    open=_open,
    write=_write,
    longest_side=16_383,
    keeps=(Kept.EXIF, Kept.XMP, Kept.PROFILE, Kept.TIMING),
)
