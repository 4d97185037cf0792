"""From a file's samples to the measurements that the solver takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch

from costa.images.levels import full_scale, is_valid, normalise
from costa.images.stack import Frame
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import no_blur


@dataclass(frozen=True, eq=False)
class Plane:
    """A region of one grey or RGB image, as the file stores it."""

    frame: Frame
    channels: slice  # of the frame
    levels: tuple[float, float]  # the offset and the scale, which all planes of a file share if they share a type
    masks: Sequence[np.ndarray] = ()  # Boolean (h, w), or one for each colour: False where nothing was measured
    variance: np.ndarray | None = None

    @property
    def samples(self) -> np.ndarray:
        return self.frame.samples[..., self.channels]

    def measurement(self) -> Measurement:
        samples, blank, (offset, scale) = self.samples, self.frame.metadata.blank, self.levels
        with np.errstate(over="ignore"):  # a blank may be the type's most extreme number
            pixels = normalise(samples, offset, scale)
        if samples.dtype.kind == "f" or blank is not None:
            for channel, plane in enumerate(pixels):
                plane[~(is_valid(samples[..., channel], blank) & np.isfinite(plane))] = np.nan
        measured = reduce(np.logical_and, self.masks) if self.masks else None
        return Measurement(
            y := torch.from_numpy(pixels)[None],
            no_blur(y),
            measured=None if measured is None else torch.from_numpy(measured.reshape(1, -1, *pixels.shape[1:])),
            variance=None if self.variance is None else torch.from_numpy(self.variance / scale**2).float()[None, None],
            zero=-offset / scale,
            ceiling=None if samples.dtype.kind == "f" else (full_scale(samples.dtype) - offset) / scale,
        )


def joined(parts: Sequence[Measurement], dim: int) -> Measurement:
    """Side by side along an axis of y."""
    y, measured = torch.cat([m.y for m in parts], dim), None
    if any(m.measured is not None for m in parts):
        masks = [torch.tensor(True) if m.measured is None else m.measured for m in parts]
        measured = torch.cat([mask.expand_as(m.y) for mask, m in zip(masks, parts, strict=True)], dim)
    variances = [m.variance for m in parts if m.variance is not None]
    variance = torch.cat(variances, dim) if len(variances) == len(parts) else None
    return replace(parts[0], y=y, operator=no_blur(y), measured=measured, variance=variance)


def measurement_of(planes: Sequence[Plane], is_volume: bool) -> Measurement:
    """(1, C, H, W), or (1, C, D, H, W) for a volume."""
    if not is_volume:
        return planes[0].measurement()

    def with_depth(m: Measurement) -> Measurement:
        images = {name: getattr(m, name) for name in ("y", "measured", "variance")}
        return replace(m, **{name: image.unsqueeze(2) for name, image in images.items() if image is not None})

    return joined([with_depth(plane.measurement()) for plane in planes], 2)


def visible(frame: Frame) -> np.ndarray | None:
    """None if all is. Alpha that is zero everywhere is padding."""
    if frame.metadata.alpha is None:
        return None
    shown = frame.samples[..., frame.metadata.alpha] != 0
    return shown if shown.any() and not shown.all() else None


def has_data(m: Measurement) -> bool:
    seen = m.y.isnan().logical_not_()
    return bool((seen if m.measured is None else seen & m.measured).any())
