"""k-space in one layout, whatever file it came from."""

import math
from dataclasses import dataclass

import numpy as np

from costa.errors import CostaError

MOST_SAMPLES = 250_000_000
# Undersampling and compression let a file stand for more samples than it has room for, but not for more than this.
MOST_SAMPLES_PER_BYTE = 25


@dataclass(frozen=True, eq=False)
class Scan:
    kspace: np.ndarray  # complex (*shape, coils, H, W), centred, and 0 where it was not measured
    axes: str = ""  # a letter for each axis before the coils: Z for slices, T for all else
    noise: np.ndarray | None = None  # (coils, samples), taken with no signal
    reference: np.ndarray | None = None  # like kspace: lines that were taken only to find the maps
    size: tuple[int, int] | None = None  # of the middle of the image that is wanted, where it was oversampled
    spacing: tuple[float | None, float | None, float | None] = (None, None, None)  # in micrometres
    bart_dims: tuple[int, ...] | None = None  # the BART dimension of each axis but the coils, if it came from there
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def check_count(shape: tuple[int, ...], file_size: float = math.inf) -> None:
    """From a header, before anything is read."""
    if (count := math.prod(map(int, shape))) > MOST_SAMPLES:
        raise CostaError(f"it holds {count / 1e6:,.0f} million samples, and the limit is {MOST_SAMPLES // 10**6}")
    if count > MOST_SAMPLES_PER_BYTE * file_size:
        raise CostaError(f"its header claims {count:,} samples, far more than its {file_size:,} bytes can stand for")


def inverse_along(kspace: np.ndarray, axis: int) -> np.ndarray:
    return np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(kspace, axis), axis=axis, norm="ortho"), axis)


def is_full_along(kspace: np.ndarray, axis: int) -> bool:
    """Whether every line along this axis was measured whole or not at all. Zeros that pad all lines alike are fine."""
    measured = np.moveaxis(kspace != 0, axis, -1).reshape(-1, kspace.shape[axis])
    lines = measured[measured.any(1)]
    return bool(lines.size == 0 or lines[:, lines.any(0)].mean() > 0.99)


def slicing_axis(kspace: np.ndarray, axes: tuple[int, ...]) -> int:
    """The first of these axes of a 3-D scan along which a Fourier transform parts it into 2-D problems."""
    for axis in axes:
        if is_full_along(kspace, axis):
            return axis
    raise CostaError("it is a 3-D scan that is undersampled along all three axes, and one must be sampled in full")
