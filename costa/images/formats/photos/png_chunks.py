"""PNG chunks, for what Pillow does only with 8-bit files or after decoding the pixels."""

import os
import struct
import zlib
from collections.abc import Iterable
from typing import BinaryIO

from PIL.PngImagePlugin import putchunk

from costa.errors import CostaError

SIGNATURE = b"\x89PNG\r\n\x1a\n"
COLOUR_CHUNKS = (b"cICP", b"sRGB", b"gAMA", b"cHRM")
TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
# Keywords of text chunks.
XMP, RAW_EXIF, COMMENT, PROVENANCE = b"XML:com.adobe.xmp\0", b"Raw profile type exif\0", b"Comment\0", b"costa\0"
_LONGEST_XMP = 2**26
_END_OF_HEADER = 33
_INCHES_PER_METRE = 1 / 0.0254


def read_chunks(file: BinaryIO) -> list[tuple[bytes, bytes]]:
    """Every chunk but those of pixels, whose checksums are verified. Pillow does not look at them."""
    size, chunks = file.seek(0, os.SEEK_END), list[tuple[bytes, bytes]]()
    file.seek(len(SIGNATURE))
    while len(head := file.read(8)) == 8:
        length, name = struct.unpack(">I4s", head)
        if name == b"IEND":
            return chunks
        if file.tell() + length + 4 > size or not name.isalpha():
            break
        content, checksum = file.read(length), file.read(4)
        if name not in (b"IDAT", b"fdAT"):
            chunks.append((name, content))
        elif zlib.crc32(content, zlib.crc32(name)).to_bytes(4) != checksum:
            raise CostaError("the PNG file is corrupt: a checksum is wrong")
    raise CostaError("the PNG file is truncated or corrupt")


def xmp_text(content: bytes) -> bytes:
    text = content[2:].split(b"\0", 2)[-1]
    try:
        return zlib.decompressobj().decompress(text, _LONGEST_XMP) if content[:1] == b"\1" else text
    except zlib.error:
        return b""


def text_chunk(keyword: bytes, text: bytes) -> tuple[bytes, bytes]:
    return b"iTXt", keyword + bytes(4) + text


def profile_chunk(icc_profile: bytes) -> tuple[bytes, bytes]:
    return b"iCCP", b"ICC Profile\0\0" + zlib.compress(icc_profile)


def resolution_chunk(dpi: tuple[float, float]) -> tuple[bytes, bytes]:
    return b"pHYs", struct.pack(">IIB", *(min(round(d * _INCHES_PER_METRE), 2**31 - 1) for d in dpi), 1)


def write_with_chunks(file: BinaryIO, png: bytes, chunks: Iterable[tuple[bytes, bytes]]) -> None:
    """Write an encoded PNG with `chunks` right after its header."""
    file.write(png[:_END_OF_HEADER])
    for name, content in chunks:
        putchunk(file, name, content)
    file.write(memoryview(png)[_END_OF_HEADER:])
