"""The Bayer mosaic of a colour sensor, which measures one colour at each pixel."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from costa.images.levels import is_valid, quantise

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
NOTE = "it is a colour mosaic: lone hot pixels are replaced, and it is developed and restored in colour"
# A hot pixel stands out by so many median deviations, and what touches it by less than this share of that.
_HOT, _SHARED = 12, 0.15


def sites(pattern: str, height: int, width: int) -> np.ndarray:
    """(H, W, 3), true where a colour is measured."""
    cell = np.reshape(list(pattern), (2, 2, 1)) == np.array(list("RGB"))
    return np.tile(cell, (-(-height // 2), -(-width // 2), 1))[:height, :width]


def developed(mosaic: np.ndarray, pattern: str, blank: float | None = None) -> np.ndarray:
    """(H, W) as RGB. A colour that is not measured is the mean of its neighbours, and holes stay holes."""
    valid = is_valid(mosaic, blank)
    mosaic = _without_hot_pixels(mosaic, valid)
    rgb = np.repeat(mosaic[..., None], 3, 2)
    for colour, measured in zip(np.moveaxis(rgb, 2, 0), np.moveaxis(sites(pattern, *mosaic.shape), 2, 0), strict=True):
        known = (measured & valid).astype(np.promote_types(mosaic.dtype, np.float32))
        total, count = _nearby(np.where(known, mosaic, known)), _nearby(known)
        wanted = valid & ~measured & (count > 0)
        colour[wanted] = quantise(total[wanted] / count[wanted], mosaic.dtype, 0.0, 1.0)
    return rgb


def sampled(rgb: np.ndarray, pattern: str) -> np.ndarray:
    """(H, W, 1): what the sensor would measure."""
    return rgb[sites(pattern, *rgb.shape[:2])].reshape(*rgb.shape[:2], 1)


def _without_hot_pixels(mosaic: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Developing would spread each into a spot that passes for a star. Light, unlike them, reaches the next pixels."""
    values = np.where(valid, mosaic, np.nan).astype(np.promote_types(mosaic.dtype, np.float32))
    if min(mosaic.shape) < 3:
        return mosaic
    up, down, left, right = _around(values, 2, [(-2, 0), (2, 0), (0, -2), (0, 2)])
    lows, highs = (np.minimum(up, down), np.minimum(left, right)), (np.maximum(up, down), np.maximum(left, right))
    median = (np.maximum(*lows) + np.minimum(*highs)) / 2
    excess = np.nan_to_num(values - median)
    touching = reduce(np.maximum, _around(excess, 1, [step for step in product((-1, 0, 1), repeat=2) if any(step)]))
    hot = (excess > _HOT * np.median(np.abs(excess))) & (touching < _SHARED * excess)
    hot &= values - np.maximum(*highs) > excess / 2  # not so on a line or at a corner
    cooled = mosaic.copy()
    cooled[hot] = quantise(median[hot], mosaic.dtype, 0.0, 1.0)
    return cooled


def _around(plane: np.ndarray, reach: int, steps: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    padded, (height, width) = np.pad(plane, reach, "reflect"), plane.shape
    return [padded[reach + down :, reach + right :][:height, :width] for down, right in steps]


def _nearby(plane: np.ndarray) -> np.ndarray:
    padded = np.pad(plane, 1)
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]
