"""The samples of one TIFF page, through tifffile, because Pillow cannot hold 16-bit or float colour."""

import zlib
from collections.abc import Callable

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TiffPage

from costa.errors import CostaError
from costa.images.colour import unpremultiply
from costa.images.levels import full_scale

# tifffile fails on old-style JPEG, and its fax decoder gives up on some pages without a word.
# They go by their numbers, because its versions name them differently.
_FOR_LIBTIFF = (2, 3, 4, 6)
_MOST_TO_SPARE = 2**28


def stored_samples(page: TiffPage, content: Callable[[], bytes]) -> np.ndarray:
    """(H, W, C), before any palette or inversion. `content` gives the whole file."""
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    if end > page.parent.filehandle.size:
        raise CostaError("the TIFF file is truncated")
    check_jpeg_ends(page)
    # The JPEG decoder returns RGB, but plain YCbCr samples would come back as they are.
    raw_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and not (
        page.compression == COMPRESSION.JPEG and page.planarconfig == PLANARCONFIG.CONTIG
    )
    if raw_ycbcr or page.compression in _FOR_LIBTIFF:
        return _by_libtiff(page, content(), as_rgb=page.photometric == PHOTOMETRIC.YCBCR)
    try:
        planes = page.asarray(squeeze=False)[:, 0]
    except imagecodecs.DeflateError:
        if page.is_tiled:
            raise
        planes = _with_long_strips(page, content())
    except (RuntimeError, ValueError):  # libtiff knows more compressions, and forgives more
        if page.compression in (COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE):
            raise
        return _by_libtiff(page, content(), as_rgb=False)
    return planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)


def check_jpeg_ends(page: TiffPage) -> None:
    """JPEG has no checksum, and its decoders take zeros for a picture. But each piece must have its end marker."""
    handle = page.parent.filehandle
    for start, length in zip(page.dataoffsets, page.databytecounts, strict=False):
        if page.compression == COMPRESSION.JPEG and length:
            handle.seek(start)
            if (piece := handle.read(length)).endswith(b"\0\0") and b"\xff\xd9" not in piece:
                raise CostaError("it is truncated or corrupt: its compressed pixels end in zeros")


def _with_long_strips(page: TiffPage, content: bytes) -> np.ndarray:
    """Some programs fill up the last strip. libtiff accepts that, but may leave its rows unwritten."""
    strips = []
    for index, (start, length) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        _, rows, width, count = page.decode(None, index)[2]
        size = rows * -(-width * count * page.bitspersample // 8)
        stream = zlib.decompressobj()
        whole = stream.decompress(content[start : start + length], size + _MOST_TO_SPARE)
        if not stream.eof:  # Only its end has the checksum.
            raise CostaError("the TIFF file is truncated or corrupt: its compressed pixels break off")
        strips.append(np.asarray(page.decode(zlib.compress(whole[:size], 0), index)[0]).ravel())
    return np.concatenate(strips).reshape(page.shaped)[:, 0]


def _by_libtiff(page: TiffPage, content: bytes, as_rgb: bool) -> np.ndarray:
    samples = np.asarray(imagecodecs.tiff_decode(content, index=page.index, asrgb=as_rgb))
    if as_rgb:
        # On this path libtiff applies the flips of the orientation, though not its transposition.
        flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}.get(page.tags.valueof("Orientation", 1), ())
        return np.flip(samples[..., :3], flips)
    planar = samples.ndim == 3 and page.planarconfig == PLANARCONFIG.SEPARATE
    return np.moveaxis(samples, 0, -1) if planar else np.atleast_3d(samples)


def as_shown(samples: np.ndarray, page: TiffPage, colours: int) -> np.ndarray:
    if page.photometric == PHOTOMETRIC.PALETTE:
        return _look_up(samples, np.asarray(page.colormap))
    samples = _fill_type(samples, page.bitspersample)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        grey = samples[..., 0]
        grey[...] = 1 - grey if grey.dtype.kind == "f" else ~grey
    if page.extrasamples[:1] == (EXTRASAMPLE.ASSOCALPHA,):
        unpremultiply(samples, colours)
    return samples


def _look_up(samples: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    # Palettes are 16-bit by the standard, and nearly always hold 8-bit colours, widened or not.
    high, low = colormap >> 8, colormap & 255
    if not high.any():
        colormap = low.astype(np.uint8)
    elif not low.any() or np.array_equal(low, high):
        colormap = high.astype(np.uint8)
    rgb = colormap.T[samples[..., 0].astype(np.uint16)]
    if samples.shape[-1] == 1:
        return rgb
    alpha = samples[..., 1] * (full_scale(rgb.dtype) / full_scale(samples.dtype))
    return np.dstack([rgb, alpha.round().astype(rgb.dtype)])


def _fill_type(samples: np.ndarray, bits: int) -> np.ndarray:
    """Stretch samples of 1, 4, 12... bits over the whole range of their type."""
    if samples.dtype == bool:
        return samples * np.uint8(255)
    if samples.dtype.kind != "u" or not isinstance(bits, int) or bits == 8 * samples.itemsize:
        return samples
    return np.rint(samples * (full_scale(samples.dtype) / (2**bits - 1))).astype(samples.dtype)
