"""PNG, JPEG, WebP and BMP files.

Pillow's format classes are used directly. `Image.open` would apply its own size limit, which can only be
lifted for the whole process.
"""

import struct
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image
from PIL.BmpImagePlugin import BmpImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile
from PIL.WebPImagePlugin import WebPImageFile

from costa.errors import CostaError
from costa.images import exif, png
from costa.images.source import Source


def open_jpeg(file: BinaryIO) -> Source:
    return pillow_source(JpegImageFile(file))


def open_webp(file: BinaryIO) -> Source:
    return pillow_source(WebPImageFile(file))


def open_bmp(file: BinaryIO) -> Source:
    return pillow_source(BmpImageFile(file))


def open_png(file: BinaryIO) -> Source:
    chunks = png.read_chunks(file, (b"IHDR", b"eXIf", b"tRNS", png.XMP, *png.COLOUR_CHUNKS))
    file.seek(0)
    image = PngImageFile(file)
    if b"eXIf" in chunks:
        image.info["exif"] = chunks[b"eXIf"]
    elif "Raw profile type exif" in image.info:  # as ImageMagick and GIMP store it
        with suppress(ValueError):
            image.info["exif"] = bytes.fromhex("".join(image.info["Raw profile type exif"].split("\n")[3:]))
    if png.XMP in chunks:
        image.info["xmp"] = png.xmp_text(chunks[png.XMP])
    colour = tuple((name, chunks[name]) for name in png.COLOUR_CHUNKS if name in chunks)
    source = replace(pillow_source(image), png_colour=colour)
    bit_depth = chunks[b"IHDR"][8]
    if bit_depth <= 8 and b"tRNS" not in chunks:
        return source

    # Pillow would cut 16-bit colour to 8 bits. libpng also turns a transparent colour into alpha.
    def decode() -> np.ndarray:
        file.seek(0)
        return np.atleast_3d(imagecodecs.png_decode(file.read()))

    return replace(source, decode=decode)


def pillow_source(image: Image.Image) -> Source:
    if (frames := getattr(image, "n_frames", 1)) > 1:
        raise CostaError(f"it is an animation of {frames} frames; save one frame to a file")

    def decode() -> np.ndarray:
        mode = {"1": "L", "P": "RGB"}.get(image.mode)
        samples = np.asarray(image.convert(mode) if mode else image)
        image.close()
        return np.atleast_3d(samples)

    return Source(
        height=image.height,
        width=image.width,
        decode=decode,
        cmyk=image.mode == "CMYK",
        orientation=_orientation(image),
        icc_profile=image.info.get("icc_profile"),
        dpi=_dpi(image),
        exif=exif.bare(image.info.get("exif")),
        xmp=image.info.get("xmp"),
    )


def _orientation(image: Image.Image) -> int:
    try:
        # The base class's method, because PNG's own decodes every pixel.
        return Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)
    except (SyntaxError, ValueError, struct.error):
        return 1  # Viewers, too, show a picture with broken EXIF data as it is stored.


def _dpi(image: Image.Image) -> tuple[float, float] | None:
    x, y = map(float, image.info.get("dpi", (0, 0)))
    return (x, y) if x > 0 and y > 0 else None
