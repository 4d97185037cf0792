"""k-space in one layout, whatever file it came from."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from costa.errors import CostaError

MOST_SAMPLES = 250_000_000
# Undersampling and compression let a file stand for more samples than it has room for, but not for more than this.
MOST_SAMPLES_PER_BYTE = 25


@dataclass(frozen=True, eq=False)
class Scan:
    kspace: np.ndarray  # complex (*shape, coils, H, W), centred, and 0 where it was not measured
    axes: str = ""  # a letter for each axis before the coils: Z for slices, T for all else
    frames: int | None = None  # which of those axes is time, along which the images help each other
    # Off the grid, kspace is (*shape, coils, shots, samples), and this is (*shape, shots, samples, 2): each sample's
    # place along rows and columns, in cycles per field of view. `grid` is then the image's H and W.
    trajectory: np.ndarray | None = None
    grid: tuple[int, ...] | None = None
    noise: np.ndarray | None = None  # (coils, samples), taken with no signal
    reference: np.ndarray | None = None  # broadcast to kspace: lines that were taken only to find the maps
    maps: np.ndarray | None = None  # (*shape, coils, sets · H, W), if the user gave them
    size: tuple[int, int] | None = None  # of the middle of the image that is wanted, where it was oversampled
    spacing: tuple[float | None, float | None, float | None] = (None, None, None)  # in micrometres
    affine: tuple[tuple[float, ...], ...] | None = None  # as in an Acquisition
    is_3d: bool = False  # the slices were made by a Fourier transform, and so are no longer k-space
    bart_dims: tuple[int, ...] | None = None  # the BART dimension of each axis but the coils, if it came from there
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def matrix(self) -> tuple[int, ...]:
        """H and W of the images that are solved for."""
        return self.grid or self.kspace.shape[-2:]

    @property
    def image_size(self) -> tuple[int, ...]:
        return tuple(map(min, self.size or self.matrix, self.matrix))

    def indexed(self, index: tuple[Any, ...]) -> Self:
        """With its arrays indexed along the axes before the coils."""
        reference = None if self.reference is None else np.broadcast_to(self.reference, self.kspace.shape)[index]
        trajectory, maps = (None if each is None else each[index] for each in (self.trajectory, self.maps))
        return replace(self, kspace=self.kspace[index], reference=reference, trajectory=trajectory, maps=maps)

    def squeezed(self) -> Self:
        """Without those of these axes that have a length of 1."""
        kept = [axis for axis, count in enumerate(self.kspace.shape[:-3]) if count > 1]
        scan = self.indexed(tuple(slice(None) if axis in kept else 0 for axis in range(len(self.axes))))
        frames = None if self.frames is None else kept.index(self.frames)
        return replace(scan, axes="".join(self.axes[axis] for axis in kept), frames=frames)


def check_count(shape: tuple[int, ...], file_size: float = math.inf) -> None:
    """From a header, before anything is read."""
    if (count := math.prod(map(int, shape))) > MOST_SAMPLES:
        raise CostaError(f"it holds {count / 1e6:,.0f} million samples, and the limit is {MOST_SAMPLES // 10**6}")
    if count > MOST_SAMPLES_PER_BYTE * file_size:
        raise CostaError(f"its header claims {count:,} samples, far more than its {file_size:,} bytes can stand for")


def grid_of(points: np.ndarray) -> tuple[int, ...]:
    """The smallest even matrix that holds a trajectory, as BART takes it."""
    return tuple(2 * math.ceil(reach - 1e-3) for reach in np.abs(points).reshape(-1, 2).max(0))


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
