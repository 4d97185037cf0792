"""The Bayer mosaic of a colour sensor, which measures one colour at each pixel."""

import numpy as np

from costa.images.levels import is_valid, quantise

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


def sites(pattern: str, height: int, width: int) -> np.ndarray:
    """(H, W, 3), true where a colour is measured."""
    cell = np.reshape(list(pattern), (2, 2, 1)) == np.array(list("RGB"))
    return np.tile(cell, (-(-height // 2), -(-width // 2), 1))[:height, :width]


def developed(mosaic: np.ndarray, pattern: str, blank: float | None = None) -> np.ndarray:
    """(H, W) as RGB. Each measured sample stays, the rest are the means of their neighbours, and holes stay holes."""
    rgb, valid = np.repeat(mosaic[..., None], 3, 2), is_valid(mosaic, blank)
    for colour, measured in zip(np.moveaxis(rgb, 2, 0), np.moveaxis(sites(pattern, *mosaic.shape), 2, 0), strict=True):
        known = (measured & valid).astype(np.promote_types(mosaic.dtype, np.float32))
        total, count = _nearby(np.where(known, mosaic, known)), _nearby(known)
        wanted = valid & ~measured & (count > 0)
        colour[wanted] = quantise(total[wanted] / count[wanted], mosaic.dtype, 0.0, 1.0)
    return rgb


def sampled(rgb: np.ndarray, pattern: str) -> np.ndarray:
    """(H, W, 1): what the sensor would measure."""
    return rgb[sites(pattern, *rgb.shape[:2])].reshape(*rgb.shape[:2], 1)


def _nearby(plane: np.ndarray) -> np.ndarray:
    padded = np.pad(plane, 1)
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]
