"""AVIF."""

import io
import re
import struct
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
    content = given.file.read()
    image = AvifImageFile(io.BytesIO(content))
    # The first boxes of these names are those of the main image.
    colour = re.search(rb"(?s)\0\0\0.colrnclx(....)", content)
    codec = re.search(rb"(?s)\0\0\0.av1C\x81.(.)", content)
    source = replace(pillow_source(image), png_colour=coded_colour(*struct.unpack(">HH", colour[1])) if colour else ())
    flags = ord(codec[1]) if codec else 0
    if not flags & 0x40:
        return animated(image, source, 0)
    if image.n_frames > 1:
        raise CostaError("it is an animation of more than 8 bits; save its frames as files")
    bits = 12 if flags & 0x20 else 10

    def decode() -> np.ndarray:  # Pillow would cut the samples to 8 bits.
        samples = np.atleast_3d(imagecodecs.avif_decode(content))
        return widened(samples << (16 - bits), bits)

    return Contents([replace(source, decode=decode, lossy_depth=True)])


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
