"""AVIF."""

import struct
from collections.abc import Iterator
from dataclasses import replace

import imagecodecs
import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from costa.errors import CostaError
from costa.images.colour import coded_colour
from costa.images.formats.format import Contents, Format
from costa.images.formats.photos.animation import animated, timing_options
from costa.images.formats.photos.pillow import embedded, pillow_source, save
from costa.images.levels import widened
from costa.images.metadata import Kept
from costa.images.stack import Stack
from costa.images.streams import Input, Output


def _open(given: Input) -> Contents:
    file = given.file
    content = file.read()
    file.seek(0)
    properties = list(_properties(memoryview(content)))
    codes = next((struct.unpack_from(">HH", box, 4) for name, box in properties if box[:4] == b"nclx"), (1, 13))
    image = AvifImageFile(file)
    source = replace(pillow_source(image), png_colour=coded_colour(*codes))
    flags = next((box[2] for name, box in properties if name == b"av1C"), 0)
    if not flags & 0x40:
        return animated(image, source, 0)
    if image.n_frames > 1:
        raise CostaError("it is an animation of more than 8 bits; save its frames as files")
    bits = 12 if flags & 0x20 else 10

    def decode() -> np.ndarray:  # Pillow would cut the samples to 8 bits.
        samples = np.atleast_3d(imagecodecs.avif_decode(content))
        return widened(samples << (16 - bits), bits)

    return Contents([replace(source, decode=decode, lossy_depth=True)])


def _properties(content: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """The boxes in meta/iprp/ipco. Those of the main image come first."""
    while len(content) >= 8:
        length, name = struct.unpack_from(">I4s", content)
        if length < 8:
            return
        if name in (b"meta", b"iprp", b"ipco"):
            yield from _properties(content[12 if name == b"meta" else 8 : length])
        elif name in (b"colr", b"av1C"):
            yield name, content[8:length]
        content = content[length:]


def _write(output: Output, stack: Stack) -> list[str]:
    channels = stack.frames[0].metadata.channels
    extras, losses = embedded(stack.frames[0], colours=3 if channels == "LA" else None)  # which is stored as RGBA
    subsampling = "4:0:0" if channels == "L" else "4:4:4"
    save(output, stack, "AVIF", quality=90, subsampling=subsampling, **extras, **timing_options(stack))
    return losses


AVIF = Format(
    name="AVIF",
    suffixes=(".avif",),
    magic=rb"....ftyp(?:....){0,16}?avi[fs]",
    open=_open,
    write=_write,
    longest_side=32_768,
    keeps=(Kept.EXIF, Kept.XMP, Kept.PROFILE, Kept.TIMING),
)
