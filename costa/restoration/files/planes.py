"""From a file's samples to the measurements that the solver takes."""

from dataclasses import replace
from functools import reduce

import numpy as np
import torch

from costa.images.formats.fits.companions import quality_of
from costa.images.levels import find_levels, is_valid, normalise
from costa.images.metadata import Kept
from costa.images.picture import full_scale
from costa.images.stack import Frame, Stack
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import no_blur
from costa.restoration.files.pieces import Piece

_SURVEYED_SIDE = 128
# The offset and the scale for each type of samples.
Levels = dict[np.dtype, tuple[float, float]]


class Planes:
    """The grey and RGB images of a stack, by number. They share one unit, so that a level means the same in all."""

    def __init__(self, stack: Stack, masks: list[list[np.ndarray]] | None = None, levels: Levels | None = None) -> None:
        self.stack, self.places, self.masks = stack, stack.planes, masks
        images = [] if levels else [self._samples(number) for number in range(len(self))]
        blank = stack.frames[0].metadata.blank
        self.levels: Levels = levels or {
            dtype: find_levels(*(image for image in images if image.dtype == dtype), blank=blank)
            for dtype in {image.dtype for image in images}
        }
        units, indices = stack.arrangement.headers.get(Kept.FITS), [frame.metadata.fits_index for frame in stack.frames]
        self.first_frames = {index: indices.index(index) for index in dict.fromkeys(indices) if index is not None}
        self.qualities = {} if units is None else {index: quality_of(units, index) for index in self.first_frames}

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, number: int) -> Measurement:
        samples, frame = self._samples(number), self._frame(number)
        offset, scale = self.levels[samples.dtype]
        with np.errstate(over="ignore"):  # a blank may be the type's most extreme number
            pixels = normalise(samples, offset, scale)
        if samples.dtype.kind == "f" or frame.metadata.blank is not None:
            for channel, plane in enumerate(pixels):
                plane[~(is_valid(samples[..., channel], frame.metadata.blank) & np.isfinite(plane))] = np.nan
        variance, good = self._quality(number)
        masks = [
            mask
            for mask in (visible(frame), good, np.stack(self.masks[number]) if self.masks else None)
            if mask is not None
        ]
        measured = reduce(np.logical_and, masks) if masks else None
        return Measurement(
            y := torch.from_numpy(pixels)[None],
            no_blur(y),
            measured=None if measured is None else torch.from_numpy(measured.reshape(1, -1, *pixels.shape[1:])),
            variance=None if variance is None else torch.from_numpy(variance / scale**2).float()[None, None],
            zero=-offset / scale,
            ceiling=None if samples.dtype.kind == "f" else (full_scale(samples.dtype) - offset) / scale,
        )

    def measurement(self, piece: Piece) -> Measurement:
        """(1, C, H, W), or (1, C, D, H, W) for a volume."""
        planes = [self[number] for number in piece.planes]
        if not piece.is_volume:
            return planes[0]
        y, masks = torch.stack([plane.y for plane in planes], 2), [plane.measured for plane in planes]
        whole = replace(planes[0], y=y, operator=no_blur(y), measured=None, variance=None)
        if any(mask is not None for mask in masks):
            full = [torch.ones(()).bool() if mask is None else mask for mask in masks]
            whole = replace(whole, measured=torch.stack([mask.expand_as(planes[0].y) for mask in full], 2))
        variances = [plane.variance for plane in planes if plane.variance is not None]
        return replace(whole, variance=torch.stack(variances, 2)) if len(variances) == len(planes) else whole

    def has_data(self, piece: Piece) -> bool:
        return any(has_data(self[number]) for number in piece.planes)

    def place(self, piece: Piece) -> dict[str, int]:
        """Where a piece lies, counted from 0, by the file's letters for its axes if it has any."""
        first, last = self._place(piece.planes[0]), self._place(piece.planes[-1])
        return {axis: index for axis, index in first.items() if last[axis] == index}

    def _place(self, number: int) -> dict[str, int]:
        (index, part), arrangement = self.places[number], self.stack.arrangement
        unnamed = ["page"] if len(arrangement.shape) == 1 else [f"axis{n}" for n in range(len(arrangement.shape))]
        names = arrangement.axes if len(set(arrangement.axes)) == len(arrangement.shape) else unnamed
        place = dict(zip(names, map(int, np.unravel_index(index, arrangement.shape)), strict=True))
        return place | ({"channel": part.start} if len(self._frame(number).metadata.parts) > 1 else {})

    def most_telling(self, pieces: list[Piece]) -> Piece:
        """That with the most contrast, which stands for the others in the report and the kernel's estimate."""

        def contrast(number: int) -> float:
            samples = self._samples(number)
            step = 1 + min(samples.shape[:2]) // _SURVEYED_SIDE
            values = samples[::step, ::step]
            values = values[is_valid(values, self._frame(number).metadata.blank)]
            return float(values.std(dtype=np.float64)) / self.levels[samples.dtype][1] if values.size else -1.0

        return max(pieces, key=lambda piece: max(map(contrast, piece.planes))) if len(pieces) > 1 else pieces[0]

    def _quality(self, number: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The plane's variance and its good pixels, as far as the file states them."""
        metadata = self._frame(number).metadata
        if (unit := metadata.fits_index) is None or unit not in self.qualities:
            return None, None
        quality, plane = self.qualities[unit], self.places[number][0] - self.first_frames[unit]
        variance = None if quality.variance is None or metadata.mosaic else quality.variance[plane]
        return variance, None if quality.good is None else quality.good[plane]

    def _frame(self, number: int) -> Frame:
        return self.stack.frames[self.places[number][0]]

    def _samples(self, number: int) -> np.ndarray:
        return self._frame(number).samples[..., self.places[number][1]]


def visible(frame: Frame) -> np.ndarray | None:
    """None if all is. Alpha that is zero everywhere is padding."""
    if frame.metadata.alpha is None:
        return None
    shown = frame.samples[..., frame.metadata.alpha] != 0
    return shown if shown.any() and not shown.all() else None


def has_data(m: Measurement) -> bool:
    seen = m.y.isnan().logical_not_()
    return bool((seen if m.measured is None else seen & m.measured).any())
