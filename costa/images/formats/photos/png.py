"""PNG."""

import re
from contextlib import suppress
from dataclasses import replace

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import PngImageFile

from costa.images.exif import PREFIX
from costa.images.formats.format import Contents, Format
from costa.images.formats.photos import png_chunks
from costa.images.formats.photos.pillow import embedded, pillow_source, squeezed
from costa.images.metadata import Kept
from costa.images.stack import Stack
from costa.images.streams import Input, Output


def _open(given: Input) -> Contents:
    file = given.file
    chunks = png_chunks.read_chunks(file, (b"IHDR", b"eXIf", b"tRNS", png_chunks.XMP, *png_chunks.COLOUR_CHUNKS))
    file.seek(0)
    image = PngImageFile(file)
    if b"eXIf" in chunks:
        image.info["exif"] = chunks[b"eXIf"]
    elif "Raw profile type exif" in image.info:  # as ImageMagick and GIMP store it
        with suppress(ValueError):
            image.info["exif"] = bytes.fromhex("".join(image.info["Raw profile type exif"].split("\n")[3:]))
    if png_chunks.XMP in chunks:
        image.info["xmp"] = png_chunks.xmp_text(chunks[png_chunks.XMP])
    colour = tuple((name, chunks[name]) for name in png_chunks.COLOUR_CHUNKS if name in chunks)
    source = replace(pillow_source(image), png_colour=colour)
    bit_depth = chunks[b"IHDR"][8]
    if bit_depth <= 8 and b"tRNS" not in chunks:
        return Contents([source])

    # Pillow would cut 16-bit colour to 8 bits. libpng also turns a transparent colour into alpha.
    def decode() -> np.ndarray:
        file.seek(0)
        return np.atleast_3d(imagecodecs.png_decode(file.read()))

    return Contents([replace(source, decode=decode)])


def _write(output: Output, stack: Stack) -> list[str]:
    file, frame = output.file, stack.frames[0]
    metadata, (extras, losses) = frame.metadata, embedded(frame)
    chunks = dict(metadata.png_colour)
    if profile := extras.get("icc_profile"):
        chunks.pop(b"sRGB", None)  # A PNG may hold only one of the two.
        chunks.update([png_chunks.profile_chunk(profile)])
    if metadata.dpi:
        chunks.update([png_chunks.resolution_chunk(metadata.dpi)])
    if "exif" in extras:
        chunks[b"eXIf"] = extras["exif"].removeprefix(PREFIX)
    if "xmp" in extras:
        chunks.update([png_chunks.xmp_chunk(extras["xmp"])])
    png_chunks.write_with_chunks(file, bytes(imagecodecs.png_encode(squeezed(frame))), chunks.items())
    return losses


PNG = Format(
    name="PNG",
    suffixes=(".png",),
    magic=re.escape(png_chunks.SIGNATURE),
    open=_open,
    write=_write,
    dtypes=("uint8", "uint16"),
    keeps=(Kept.EXIF, Kept.XMP, Kept.CODED_COLOUR),
)
