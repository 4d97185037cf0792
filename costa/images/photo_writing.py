"""Write one frame in a format for photographs. Each writer returns what it could not keep."""

import io
import re
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from costa.images import png
from costa.images.colour import fitting_profile
from costa.images.exif import PREFIX, updated_exif, updated_xmp
from costa.images.extras import require
from costa.images.stack import Frame

# What one segment of a JPEG file holds, after its name.
_JPEG_EXIF, _JPEG_XMP = 65_527, 65_504


def write_png(file: BinaryIO, frame: Frame) -> list[str]:
    metadata, (extras, losses) = frame.metadata, _extras(frame)
    chunks = dict(metadata.png_colour)
    if profile := extras.get("icc_profile"):
        chunks.pop(b"sRGB", None)  # A PNG may hold only one of the two.
        chunks.update([png.profile_chunk(profile)])
    if metadata.dpi:
        chunks.update([png.resolution_chunk(metadata.dpi)])
    if "exif" in extras:
        chunks[b"eXIf"] = extras["exif"].removeprefix(PREFIX)
    if "xmp" in extras:
        chunks.update([png.xmp_chunk(extras["xmp"])])
    png.write_with_chunks(file, bytes(imagecodecs.png_encode(_squeezed(frame))), chunks.items())
    return losses


def write_jpeg(file: BinaryIO, frame: Frame) -> list[str]:
    extras, losses = _extras(frame)
    if len(extras.get("xmp", b"")) > _JPEG_XMP:  # Editors pad it, to have room for changes.
        extras["xmp"] = re.sub(rb">\s{64,}<", b">\n<", extras["xmp"])
    for key, limit in (("exif", _JPEG_EXIF + len(PREFIX)), ("xmp", _JPEG_XMP)):
        if len(extras.get(key, b"")) > limit:
            del extras[key]
            losses.append(f"its {key.upper()} data is too large for a JPEG, and is left out; .png keeps it")
    _save(file, frame, "JPEG", quality=95, subsampling=0, dpi=frame.metadata.dpi, **extras)
    return losses


def write_webp(file: BinaryIO, frame: Frame) -> list[str]:
    # WebP stores grey as RGB, which a grey profile does not fit. `exact` keeps transparent pixels' colour.
    extras, losses = _extras(frame)
    extras["icc_profile"] = fitting_profile(frame.metadata.icc_profile, 3)
    _save(file, frame, "WEBP", lossless=True, exact=True, **extras)
    return losses


def write_avif(file: BinaryIO, frame: Frame) -> list[str]:
    extras, losses = _extras(frame)
    if frame.metadata.channels == "LA":  # which is stored as RGBA
        extras.pop("icc_profile", None)
    _save(file, frame, "AVIF", quality=90, subsampling="4:0:0" if frame.metadata.channels == "L" else "4:4:4", **extras)
    return losses


def write_heic(file: BinaryIO, frame: Frame) -> list[str]:
    """16-bit samples are stored as 10 bits."""
    (extras, losses), samples = _extras(frame), np.ascontiguousarray(frame.samples)
    if codes := dict(frame.metadata.png_colour).get(b"cICP"):
        extras |= {"color_primaries": codes[0], "transfer_characteristics": codes[1]}
    mode = frame.metadata.channels + (";16" if samples.dtype == np.uint16 else "")
    require("heic").encode(mode, samples.shape[1::-1], samples.tobytes(), file, quality=90, chroma=444, **extras)
    return losses


def write_bmp(file: BinaryIO, frame: Frame) -> list[str]:
    _save(file, frame, "BMP", dpi=frame.metadata.dpi)
    return []


def _extras(frame: Frame) -> tuple[dict[str, Any], list[str]]:
    """The profile, EXIF and XMP under Pillow's names, and a line if the EXIF data is broken."""
    metadata, size = frame.metadata, frame.samples.shape[:2]
    exif = updated_exif(metadata, *size)
    extras = {
        "icc_profile": fitting_profile(metadata.icc_profile, metadata.colours),
        "exif": exif and PREFIX + exif,
        "xmp": updated_xmp(metadata, *size),
    }
    losses = ["its EXIF data is broken, and is left out"] if metadata.exif and not exif else []
    return {key: value for key, value in extras.items() if value}, losses


def _squeezed(frame: Frame) -> np.ndarray:
    return np.ascontiguousarray(frame.samples[..., 0] if frame.samples.shape[2] == 1 else frame.samples)


def _save(file: BinaryIO, frame: Frame, name: str, **options: Any) -> None:
    given = {key: value for key, value in options.items() if value is not None}
    # Given a real file, Pillow takes a short write for a whole one.
    Image.fromarray(_squeezed(frame)).save(encoded := io.BytesIO(), name, **given)
    file.write(encoded.getbuffer())
