"""A PSF in a stack or in a FITS HDU, with the grid that its file states."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from costa.errors import CostaError
from costa.images.formats.fits.cards import cards_of, oversampling, pixel_angles
from costa.images.metadata import Kept
from costa.images.stack import Stack

Spacing = tuple[float | None, float | None, float | None]


@dataclass(frozen=True)
class Grid:
    """How far apart samples lie, as far as a file says."""

    spacing: Spacing = (None, None, None)  # along Z, Y and X, in micrometres
    angles: tuple[float, float] | None = None  # along Y and X, in seconds of arc
    oversampling: float | None = None  # samples to a detector's pixel


@dataclass(frozen=True, eq=False)
class StoredKernel:
    taps: np.ndarray  # (h, w) or (d, h, w)
    grid: Grid = Grid()


def grid_of(stack: Stack, frame: int = 0) -> Grid:
    metadata, hdus = stack.frames[frame].metadata, stack.arrangement.headers.get(Kept.FITS)
    angles = None if hdus is None else pixel_angles(cards_of(hdus, metadata.fits_index or 0))
    return Grid(metadata.acquisition.spacing, angles)


def kernels_in_array(array: Any, grid: Grid = Grid()) -> list[StoredKernel]:
    """(h, w), (d, h, w), or (channels, d, h, w)."""
    array = array.toarray() if hasattr(array, "toarray") else array
    if array.dtype.kind not in "biuf":
        raise CostaError(f"it holds {array.dtype}, not real numbers")
    taps = array
    while taps.ndim > 2 and 1 in (taps.shape[0], taps.shape[-1]):
        taps = taps[0] if taps.shape[0] == 1 else taps[..., 0]
    if not 1 <= taps.ndim <= 4 or taps.size == 0:
        raise CostaError(f"its shape is {array.shape}, and a kernel is a 2-D or 3-D array")
    channels = [each[0] if len(each) == 1 else each for each in taps] if taps.ndim == 4 else [np.atleast_2d(taps)]
    return [StoredKernel(each.astype(np.float64), grid) for each in channels]


def kernels_in_stack(stack: Stack) -> list[StoredKernel]:
    """One for each channel. Its planes are depth, whatever else the file calls them."""
    if not stack.uniform or len(stack.series) > 1:
        raise CostaError("it holds several series, or planes of different sizes; save the PSF to its own file")
    planes = [stack.frames[index].samples[..., part].mean(2, dtype=np.float64) for index, part in stack.planes]
    channels: dict[int, list[np.ndarray]] = {}
    for volume in stack.volumes:
        channels.setdefault(volume.channel, []).extend(planes[number] for number in volume.planes)
    # ImageJ's writers call planes channels unless they are told otherwise.
    if len(channels) == len(planes) > 4 and "Z" not in stack.arrangement.axes:
        channels = {0: planes}
    return [kernels_in_array(np.stack(each), grid_of(stack))[0] for each in channels.values()]


def kernels_in_fits(hdus: Any, path: Path, selector: str | None) -> list[StoredKernel]:
    """The HDU of that name, or number from 1 among the images. By default, the one named PSF or else the first."""
    images = [index for index, hdu in enumerate(hdus) if hdu.is_image and hdu.shape]
    names = [hdus[index].name for index in images]
    if selector is None:
        number = names.index("PSF") if "PSF" in names else 0
    elif selector.upper() in names:
        number = names.index(selector.upper())
    elif not (selector.isdecimal() and 0 <= (number := int(selector) - 1) < len(names)):
        listed = ", ".join(f"{n} = {name or 'unnamed'}" for n, name in enumerate(names, 1))
        raise CostaError(f"it has no image {selector!r}; choose with {path.name}:N or {path.name}:NAME from {listed}")
    cards = cards_of(hdus, images[number])
    return kernels_in_array(hdus[images[number]].data, Grid((None,) * 3, pixel_angles(cards), oversampling(cards)))
