"""From a file's samples to the planes that the solver takes, and back."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from costa.images.levels import find_levels, is_valid, normalise, quantise
from costa.images.metadata import enlarged_size
from costa.images.picture import full_scale
from costa.images.stack import Frame, Stack
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import no_blur

_SURVEYED_SIDE = 128


class Planes:
    """The grey and RGB images of a stack, by number. They share one unit, so that a level means the same in all."""

    def __init__(self, stack: Stack, masks: list[list[np.ndarray]] | None = None) -> None:
        self.stack, self.places, self.masks = stack, stack.planes, masks
        images = [self._samples(number) for number in range(len(self))]
        blank = stack.frames[0].metadata.blank
        self.levels = {
            dtype: find_levels(*(image for image in images if image.dtype == dtype), blank=blank)
            for dtype in {image.dtype for image in images}
        }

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
        measured = _visible(frame)
        if self.masks:
            measured = np.stack(self.masks[number]) & (True if measured is None else measured)
        return Measurement(
            y := torch.from_numpy(pixels)[None],
            no_blur(y),
            measured=None if measured is None else torch.from_numpy(measured.reshape(1, -1, *pixels.shape[1:])),
            ceiling=None if samples.dtype.kind == "f" else (full_scale(samples.dtype) - offset) / scale,
        )

    def place(self, number: int) -> dict[str, int]:
        """Where a plane lies, counted from 0, by the file's letters for its axes if it has any."""
        (index, part), arrangement = self.places[number], self.stack.arrangement
        unnamed = ["page"] if len(arrangement.shape) == 1 else [f"axis{n}" for n in range(len(arrangement.shape))]
        names = arrangement.axes if len(set(arrangement.axes)) == len(arrangement.shape) else unnamed
        place = dict(zip(names, map(int, np.unravel_index(index, arrangement.shape)), strict=True))
        return place | ({"channel": part.start} if len(self._frame(number).metadata.parts) > 1 else {})

    def most_telling(self) -> int:
        """The plane with the most contrast, which stands for the stack in the report and the kernel's estimate."""

        def contrast(number: int) -> float:
            samples = self._samples(number)
            step = 1 + min(samples.shape[:2]) // _SURVEYED_SIDE
            values = samples[::step, ::step]
            values = values[is_valid(values, self._frame(number).metadata.blank)]
            return float(values.std(dtype=np.float64)) / self.levels[samples.dtype][1] if values.size else -1.0

        return max(range(len(self)), key=contrast) if len(self) > 1 else 0

    def enlarged(self, scale: float, centred: bool) -> Stack:
        """A stack to hold the results. At the input's size they may overwrite it, to save memory."""
        frames = []
        for frame in self.stack.frames:
            height, width, count = frame.samples.shape
            size = enlarged_size(height, width, scale)
            metadata = frame.metadata.enlarged((size[1] / width, size[0] / height), centred)
            if metadata.resized:
                samples = np.empty((*size, count), frame.samples.dtype)
            else:
                samples = np.require(frame.samples, requirements="W")
            frames.append(Frame(samples, metadata))
        return replace(self.stack, frames=frames)

    def store(self, number: int, x: Tensor | None, result: Stack) -> None:
        """Put a plane's result (1, C, H, W) in its place. What the file marks as missing or hides stays as it was."""
        (index, part), old = self.places[number], self._samples(number)
        frame = result.frames[index]
        size, blank = frame.samples.shape[:2], frame.metadata.blank
        visible = None if _visible(self._frame(number)) is None else _visible(frame)
        for channel, target in enumerate(np.moveaxis(frame.samples[..., part], 2, 0)):
            kept = _repeated(~is_valid(old[..., channel], blank), size)
            if visible is not None:
                kept |= ~visible
            if x is None or kept.any():
                target[...] = _repeated(old[..., channel], size)
            if x is not None:
                values = quantise(x[0, channel].numpy(), old.dtype, *self.levels[old.dtype])
                if blank is not None and old.dtype.kind != "f" and (taken := values == blank).any():
                    values[taken] = blank + (1 if blank <= 0 else -1)  # a result must not pass for a missing pixel
                np.copyto(target, values, where=~kept)

    def _frame(self, number: int) -> Frame:
        return self.stack.frames[self.places[number][0]]

    def _samples(self, number: int) -> np.ndarray:
        return self._frame(number).samples[..., self.places[number][1]]


def _visible(frame: Frame) -> np.ndarray | None:
    """None if all is. Alpha that is zero everywhere is padding."""
    if frame.metadata.alpha is None:
        return None
    visible = frame.samples[..., frame.metadata.alpha] != 0
    return visible if visible.any() and not visible.all() else None


def _repeated(plane: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The nearest pixel for each of a finer grid."""
    if plane.shape == size:
        return plane
    rows, columns = ((2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(plane.shape, size, strict=True))
    return plane[rows][:, columns]
