"""Colour profiles, and the ways from CMYK and from premultiplied colour to plain RGB."""

from dataclasses import replace
from typing import TypeVar

import imagecodecs
import numpy as np

from costa.errors import CostaError
from costa.images.exif import says_adobe_rgb
from costa.images.levels import full_scale
from costa.images.metadata import Kept, Metadata

_Described = TypeVar("_Described", bound=Metadata)
# White, red, green and blue, as x and y.
_SRGB_GAMMA, _SRGB_POINTS = 2.2, (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
_SPACES = {1: b"GRAY", 3: b"RGB ", 4: b"CMYK"}
# Code points of ITU-T H.273 that viewers show as sRGB.
_PLAIN_PRIMARIES, _PLAIN_TRANSFERS = (1, 2), (1, 2, 6, 13)


def fitting_profile(icc_profile: bytes | None, colours: int) -> bytes | None:
    """The profile, if it describes pixels with that many colour channels."""
    return icc_profile if icc_profile and icc_profile[16:20] == _SPACES[colours] else None


def implied_profile(metadata: Metadata) -> tuple[Kept, bytes] | None:
    """How a file without a profile says that it is not sRGB, and a profile that says the same."""
    chunks = dict(metadata.png_colour)
    if metadata.icc_profile or metadata.cmyk or chunks.keys() & {b"sRGB", b"cICP"}:
        return None
    if metadata.colours == 3 and says_adobe_rgb(metadata):
        return Kept.ADOBE_RGB, imagecodecs.cms_profile("adobergb")
    gamma = 1e5 / (int.from_bytes(chunks.get(b"gAMA", b"")[:4]) or 1e5 / _SRGB_GAMMA)
    stated = len(chunks.get(b"cHRM", b"")) == 32 and metadata.colours == 3
    points = np.frombuffer(chunks[b"cHRM"], ">u4") / 1e5 if stated else np.array(_SRGB_POINTS)
    if not points.all() or (abs(gamma - _SRGB_GAMMA) < 0.05 and np.allclose(points, _SRGB_POINTS, atol=0.005)):
        return None
    kind, white, primaries = "rgb" if metadata.colours == 3 else "gray", points[:2].tolist(), points[2:].tolist()
    try:
        return Kept.GAMMA, imagecodecs.cms_profile(kind, whitepoint=white, primaries=primaries, gamma=gamma)
    except imagecodecs.CmsError:  # primaries that span no space
        return None


def as_rgb(samples: np.ndarray, metadata: _Described) -> tuple[np.ndarray, _Described]:
    """CMYK as RGB of the same depth, with any alpha. Anything else stays as it is."""
    if not metadata.cmyk:
        return samples, metadata
    if samples.dtype not in (np.uint8, np.uint16):
        raise CostaError(f"CMYK must be 8-bit or 16-bit, not {samples.dtype}")
    inks, alpha = samples[..., :4], samples[..., 4:]
    described = replace(metadata, icc_profile=None, channels=metadata.channels.replace("CMYK", "RGB"))
    if profile := fitting_profile(metadata.icc_profile, 4):
        srgb = imagecodecs.cms_profile("srgb")
        try:
            rgb = imagecodecs.cms_transform(
                np.ascontiguousarray(inks), profile, srgb, colorspace="cmyk", outcolorspace="rgb"
            )
        except imagecodecs.CmsError as error:
            raise CostaError("its CMYK colour profile is corrupt") from error
        return np.dstack([rgb, alpha]), replace(described, icc_profile=srgb)
    paper = ~inks[..., 3] / np.float32(full_scale(samples.dtype))
    channels = [np.rint(~inks[..., ink] * paper).astype(samples.dtype) for ink in range(3)]
    return np.dstack([*channels, alpha]), described


def unpremultiply(samples: np.ndarray, colours: int) -> None:
    """In place. Alpha is the channel after the colours."""
    opaque = full_scale(samples.dtype)
    alpha = samples[..., colours] / np.float32(opaque)
    alpha[alpha == 0] = 1
    for channel in range(colours):
        straight = samples[..., channel] / alpha
        samples[..., channel] = straight if samples.dtype.kind == "f" else straight.round().clip(max=opaque)


def coded_colour(primaries: int, transfer: int) -> tuple[tuple[bytes, bytes], ...]:
    """As PNG states it, unless it is sRGB."""
    plain = primaries in _PLAIN_PRIMARIES and transfer in _PLAIN_TRANSFERS
    return () if plain else ((b"cICP", bytes([primaries, transfer, 0, 1])),)
