"""PNG."""

import re
from contextlib import suppress
from dataclasses import replace

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import PngImageFile

from costa.errors import CostaError
from costa.images.exif import PREFIX
from costa.images.formats.format import Contents, Format
from costa.images.formats.photos import png_chunks
from costa.images.formats.photos.animation import animated, timing_options
from costa.images.formats.photos.pillow import as_image, embedded, encoded, pillow_source
from costa.images.metadata import Kept
from costa.images.stack import Stack
from costa.images.streams import Input, Output

# Those that are read, and those that say nothing of the picture or are made anew.
_KNOWN = b"IHDR PLTE tRNS iCCP pHYs eXIf acTL fcTL bKGD tIME sBIT hIST sPLT iDOT orNT caNv".split()


def _open(given: Input) -> Contents:
    file, listed = given.file, png_chunks.read_chunks(given.file)
    chunks, text = dict(listed), [chunk for chunk in listed if chunk[0] in png_chunks.TEXT_CHUNKS]
    file.seek(0)
    image = PngImageFile(file)
    own = [png_chunks.XMP, png_chunks.PROVENANCE]
    if b"eXIf" in chunks:
        image.info["exif"] = chunks[b"eXIf"]
    elif "Raw profile type exif" in image.info:  # as ImageMagick and GIMP store it
        with suppress(ValueError):
            image.info["exif"] = bytes.fromhex("".join(image.info["Raw profile type exif"].split("\n")[3:]))
    own += [png_chunks.RAW_EXIF] * ("exif" in image.info)
    for name, content in text:
        if content.startswith(png_chunks.XMP):
            stored = content.removeprefix(png_chunks.XMP)
            image.info["xmp"] = png_chunks.xmp_text(stored) if name == b"iTXt" else stored * (name == b"tEXt")
    source = replace(
        pillow_source(image),
        png_colour=tuple((name, chunks[name]) for name in png_chunks.COLOUR_CHUNKS if name in chunks),
        png_text=tuple(chunk for chunk in text if not chunk[1].startswith(tuple(own))),
    )

    # Pillow would cut 16-bit colour to 8 bits. libpng also turns a transparent colour into alpha.
    def decode() -> np.ndarray:
        file.seek(0)
        return np.atleast_3d(imagecodecs.png_decode(file.read()))

    if (deep := chunks[b"IHDR"][8] > 8) and image.n_frames > 1:
        raise CostaError("it is an animation of more than 8 bits; save its frames as files")
    if deep or b"tRNS" in chunks:
        source = replace(source, decode=decode)
    contents = animated(image, source, image.info.get("loop", 0))
    others = b", ".join(sorted(chunks.keys() - {*_KNOWN, *png_chunks.TEXT_CHUNKS, *png_chunks.COLOUR_CHUNKS}))
    left_out = (f"the PNG chunks {others.decode()}",) if others else ()
    return replace(contents, arrangement=replace(contents.arrangement, left_out=left_out))


def _write(output: Output, stack: Stack) -> list[str]:
    frame = stack.frames[0]
    metadata, (extras, losses) = frame.metadata, embedded(frame)
    chunks, text = dict(metadata.png_colour), list(metadata.png_text)
    if profile := extras.get("icc_profile"):
        chunks.pop(b"sRGB", None)  # A PNG may hold only one of the two.
        chunks.update([png_chunks.profile_chunk(profile)])
    if metadata.dpi:
        chunks.update([png_chunks.resolution_chunk(metadata.dpi)])
    if "exif" in extras:
        chunks[b"eXIf"] = extras["exif"].removeprefix(PREFIX)
    if metadata.comment:
        text.append((b"tEXt", png_chunks.COMMENT + metadata.comment.replace(b"\0", b"")))
    for keyword, words in ((png_chunks.XMP, extras.get("xmp")), (png_chunks.PROVENANCE, output.provenance.encode())):
        text += [png_chunks.text_chunk(keyword, words)] if words else []
    if len(stack.frames) > 1:
        content = encoded([as_image(each) for each in stack.frames], "PNG", **timing_options(stack))
    else:
        samples = frame.samples[..., 0] if frame.samples.shape[2] == 1 else frame.samples
        content = bytes(imagecodecs.png_encode(np.ascontiguousarray(samples)))
    png_chunks.write_with_chunks(output.file, content, [*chunks.items(), *text])
    return losses


PNG = Format(
    name="PNG",
    suffixes=(".png",),
    magic=re.escape(png_chunks.SIGNATURE),
    open=_open,
    write=_write,
    dtypes=("uint8", "uint16"),
    refusal=lambda stack: "a 16-bit animation" if stack.frames[1:] and stack.frames[0].samples.itemsize > 1 else None,
    keeps=(
        Kept.EXIF,
        Kept.XMP,
        Kept.TEXT,
        Kept.COMMENT,
        Kept.PROFILE,
        Kept.GAMMA,
        Kept.CODED_COLOUR,
        Kept.DPI,
        Kept.TIMING,
    ),
)
