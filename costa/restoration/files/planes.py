"""From a file's samples to the planes that the solver takes, and back."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from costa.images.levels import find_levels, is_valid, normalise, opaque_level, quantise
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

    def enlarged(self, scale: int, centred: bool) -> Stack:
        """A stack to hold the results, with their alpha. At scale 1 they may overwrite the input, to save memory."""
        frames = []
        for frame in self.stack.frames:
            samples, (height, width, count) = frame.samples, frame.samples.shape
            if scale > 1 or not samples.flags.writeable:
                samples = np.empty((scale * height, scale * width, count), samples.dtype)
                if (alpha := frame.metadata.alpha) is not None:
                    samples[..., alpha] = _resized_alpha(frame.samples[..., alpha], scale)
            frames.append(Frame(samples, frame.metadata.enlarged(scale, centred)))
        return replace(self.stack, frames=frames)

    def store(self, number: int, x: Tensor | None, result: Stack) -> None:
        """Put a plane's result (1, C, H, W) in its place. What the file marks as missing or hides stays as it was."""
        (index, part), old = self.places[number], self._samples(number)
        frame = result.frames[index]
        scale, blank = frame.metadata.scale, frame.metadata.blank
        visible = None if _visible(self._frame(number)) is None else _visible(frame)
        for channel, target in enumerate(np.moveaxis(frame.samples[..., part], 2, 0)):
            kept = _repeated(~is_valid(old[..., channel], blank), scale)
            if visible is not None:
                kept |= ~visible
            if x is None or kept.any():
                target[...] = _repeated(old[..., channel], scale)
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


def _repeated(plane: np.ndarray, scale: int) -> np.ndarray:
    return plane if scale == 1 else plane.repeat(scale, 0).repeat(scale, 1)


def _resized_alpha(alpha: np.ndarray, scale: int) -> np.ndarray:
    if scale == 1:
        return alpha
    alpha = np.nan_to_num(alpha, posinf=0, neginf=0)
    opaque = opaque_level(alpha)
    small = torch.from_numpy(normalise(alpha[..., None], 0.0, opaque))[None]
    large = interpolate(small, scale_factor=scale, mode="bicubic").clamp_(0, 1)
    return quantise(large[0, 0].numpy(), alpha.dtype, 0.0, opaque)
