"""A PSF that was sampled at one spacing, at another."""

import math

import numpy as np


def _origin(taps: np.ndarray, axis: int) -> float:
    """Programs centre an even length on its tap size // 2, or between two taps. Finely sampled, it shows which."""
    core = (taps - taps.max() / 2).clip(min=0)
    profile, size = np.moveaxis(core, axis, 0).reshape(taps.shape[axis], -1).sum(1), taps.shape[axis]
    centre = profile @ np.arange(size) / profile.sum()
    return min(size // 2, (size - 1) / 2, key=lambda origin: abs(origin - centre))


def resampled(taps: np.ndarray, pixel: tuple[float, ...], scale: float = 1) -> np.ndarray:
    """For an image whose pixels are `pixel` taps long on each axis, at steps `scale` times as fine in Y and X.

    A pixel gathers the flux over its area, and a plane is a sample in depth. The result has odd sides and sums to 1.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    origins = [_origin(taps, axis) for axis in range(taps.ndim)]
    for axis, (length, origin) in enumerate(zip(pixel, origins, strict=True)):
        size, lateral = taps.shape[axis], axis >= taps.ndim - 2
        step, width = (length / scale, length) if lateral else (length, 1)
        half = math.floor((size + width - 1) / 2 / step + 1e-6)
        places = origin + 0.5 + step * np.arange(-half, half + 1)
        flux_before = CubicSpline(np.arange(size + 1), np.tri(size + 1, size, -1))
        first, last = (flux_before((places + side * width / 2).clip(0, size)) for side in (-1, 1))
        moved = np.moveaxis(np.tensordot(last - first, taps, (1, axis)), 0, axis)
        taps = moved.clip(min=0) if taps.min() >= 0 else moved
    return (taps / taps.sum()).astype(np.float32)
