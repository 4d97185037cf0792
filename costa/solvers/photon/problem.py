"""y = Ax + noise, above the offset and in units of the background's noise. Volumes are (B, D, H, W), and D may be 1."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from costa.operators.convolution.padded import Canvas, Linear, smoothed

# A voxel of which less than this is measured hardly moves.
UNSEEN = 2e-3
# float32 resolves no finer noise beside the brightest voxel.
FINEST_NOISE = 3e-7


class Detector(NamedTuple):
    """Poisson–Gaussian noise: at a value v its variance is variance + gain·(v − background)₊.

    The scene is nowhere under the offset. Each is (B, 1, 1, 1).
    """

    offset: Tensor
    background: Tensor
    variance: Tensor
    gain: Tensor


def repeated(samples: Tensor, scale: int) -> Tensor:
    """Each fills a square of pixels."""
    return samples if scale == 1 else samples.repeat_interleave(scale, -2).repeat_interleave(scale, -1)


@dataclass(frozen=True, eq=False)
class Problem:
    """x lies on the blur's canvas, and y inside its borders.

    With a scale, A keeps every s-th sample of each row and column, and repeats it over its s × s pixels. That has the
    solutions of plain decimation, and the networks see an image with correlated noise, not a lattice of holes.
    """

    y: Tensor
    weight: Tensor
    blur: Canvas
    scale: int
    unit: Tensor
    background: Tensor
    gain: Tensor

    @classmethod
    def of(cls, y: Tensor, weight: Tensor, blur: Canvas, detector: Detector) -> Self:
        """y has its holes filled. `weight` is like y: 0 at a hole, and under 1 where y is less sure."""
        scale = blur.inside[-1] // y.shape[-1]
        y = y - detector.offset
        # Where no photon falls there is no noise, so the unit is half a photon at least.
        unit = (detector.variance + detector.gain.square() / 4).sqrt()
        unit = unit.maximum(FINEST_NOISE * y.amax((1, 2, 3), keepdim=True)).clamp(min=torch.finfo(y.dtype).tiny ** 0.5)
        background = (detector.background - detector.offset) / unit
        return cls(
            repeated(y / unit, scale), repeated(weight, scale), blur, scale, unit, background, detector.gain / unit
        )

    def samples(self, y: Tensor) -> Tensor:
        """Each once."""
        return y[..., :: self.scale, :: self.scale]

    def _forward(self, x: Tensor) -> Tensor:
        return repeated(self.samples(self.blur.forward_inside(x)), self.scale).contiguous()

    def _adjoint(self, y: Tensor) -> Tensor:
        if self.scale > 1:
            sums = avg_pool2d(y, self.scale, divisor_override=1)
            y = torch.zeros_like(y)
            self.samples(y).copy_(sums)
        return self.blur.adjoint_from_inside(y)

    def forward(self, x: Tensor) -> Tensor:
        return Linear.apply(x, self._forward, self._adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        return Linear.apply(y, self._adjoint, self._forward)

    def wiener(self, y: Tensor) -> Tensor:
        return self.blur.crop(self.blur.sharpened(self.blur.place(y)))

    def deviation(self, expected: Tensor) -> Tensor:
        """Of the noise, where y is expected to be this."""
        return (1 + self.gain * (expected - self.background).clamp(min=0)).sqrt()

    @cached_property
    def sensitivity(self) -> Tensor:
        """The share of each voxel's flux that is measured."""
        return self.adjoint(self.weight).clamp(min=0)

    @cached_property
    def step(self) -> Tensor:
        return 1 / (self.sensitivity + UNSEEN)

    @cached_property
    def local_weight(self) -> Tensor:
        return smoothed(self.weight)

    @cached_property
    def start(self) -> Tensor:
        """Positive, as a product would never come back from zero."""
        return (self.adjoint(self.y) / (self.adjoint(torch.ones_like(self.y)) + UNSEEN)).clamp(min=0.1)

    @cached_property
    def blurred_again(self) -> Tensor:
        return self.forward(self.start)

    def traits(self, prolonged: float = 0.0) -> Tensor:
        """(B, 14), each of about size 1: the blur's, the gain, the preconditioner's, 1, the scale and the round's."""
        gain = self.gain.view(-1, 1)
        one = torch.ones_like(gain)
        sharpening = one * self.blur.sharpening.view(-1, 1)
        own = [
            (gain + 1e-3).log() / 3 + 1,
            sharpening / 3 - 1,
            one,
            one * 2 * math.log2(self.scale),
            one * 3 * prolonged,
        ]
        return torch.cat([self.blur.traits.expand(len(gain), -1), *own], dim=1)
