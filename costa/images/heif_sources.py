"""AVIF and HEIC files, which share a container."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from costa.images import exif
from costa.images.colour import unpremultiply
from costa.images.extras import require
from costa.images.pillow_source import pillow_source
from costa.images.source import Source

# Code points of ITU-T H.273 that viewers show as sRGB.
_PLAIN_PRIMARIES, _PLAIN_TRANSFERS = (1, 2), (1, 2, 6, 13)


def open_heif(file: BinaryIO) -> Source:
    brands = file.read(min(int.from_bytes(file.read(4)), 256))
    file.seek(0)
    return _open_avif(file) if b"avif" in brands or b"avis" in brands else _open_heic(file)


def _open_avif(file: BinaryIO) -> Source:
    content = file.read()
    file.seek(0)
    properties = list(_properties(memoryview(content)))
    codes = next((struct.unpack_from(">HH", box, 4) for name, box in properties if box[:4] == b"nclx"), (1, 13))
    source = replace(pillow_source(AvifImageFile(file)), png_colour=_colour_chunks(*codes))
    flags = next((box[2] for name, box in properties if name == b"av1C"), 0)
    if not flags & 0x40:
        return source
    bits = 12 if flags & 0x20 else 10

    def decode() -> np.ndarray:  # Pillow would cut the samples to 8 bits.
        samples = np.atleast_3d(imagecodecs.avif_decode(content))
        return samples << (16 - bits) | samples >> (2 * bits - 16)

    return replace(source, decode=decode, lossy_depth=True)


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


def _open_heic(file: BinaryIO) -> Source:
    """The main image. The library turns it upright itself."""
    heif = require("heic").open_heif(file, convert_hdr_to_8bit=False)
    image = heif[heif.primary_index]
    info, colour = image.info, image.info.get("nclx_profile") or {}

    def decode() -> np.ndarray:
        samples = np.atleast_3d(np.array(image))
        if image.premultiplied_alpha:
            unpremultiply(samples, samples.shape[2] - 1)
        return samples

    return Source(
        height=image.size[1],
        width=image.size[0],
        decode=decode,
        icc_profile=info.get("icc_profile"),
        png_colour=_colour_chunks(colour.get("color_primaries", 1), colour.get("transfer_characteristics", 13)),
        exif=exif.bare(info.get("exif")),
        xmp=info.get("xmp"),
        lossy_depth=info["bit_depth"] > 8,
    )


def _colour_chunks(primaries: int, transfer: int) -> tuple[tuple[bytes, bytes], ...]:
    plain = primaries in _PLAIN_PRIMARIES and transfer in _PLAIN_TRANSFERS
    return () if plain else ((b"cICP", bytes([primaries, transfer, 0, 1])),)
