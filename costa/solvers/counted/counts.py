"""Photon-limited data above their lower bound, in units of the noise there, with Richardson–Lucy's steps."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from costa.operators.convolution.padded import Canvas, smoothed

# This many deviations of the noise are added to both sides of Richardson–Lucy's ratio, which keeps it positive.
SHIFT = 2.0
# The least light of a voxel, and the least factor of a step. From zero, a product would never come back.
LEAST_LIGHT, LEAST_FACTOR = 0.01, 0.05
# The momentum repeats this share of the last step, as in Kim and Fessler's method, and takes back no more than that.
OVERSHOOT, MOST_BACK = 0.7, 2 / 3
# A voxel of which less than this is seen hardly moves.
UNSEEN = 2e-3
# The background is found on cells of this side, seven of them across.
BACKGROUND_CELL = 4
# float32 resolves no finer noise beside the brightest voxel.
FINEST_NOISE = 3e-7


class Detector(NamedTuple):
    """The variance at a value v is dark + gain·(v − background)₊. Each is (B,)."""

    lower_bound: Tensor
    background: Tensor
    dark: Tensor
    gain: Tensor


class Counts:
    """y is (B, D, H, W), with its holes filled. `weight` is like y: 0 at a hole, and under 1 where y is less sure.

    With a scale, y holds every s-th sample of each row and column, and the others are holes.
    """

    def __init__(
        self, y: Tensor, weight: Tensor, taps: Tensor, detector: Detector, scale: int = 1, circular: bool = False
    ) -> None:
        self.lower_bound, background, dark, gain = (each.to(y).view(-1, 1, 1, 1) for each in detector)
        y = y - self.lower_bound
        # Where no photon falls there is no noise, so the unit is half a photon at least.
        self.unit = (dark + gain.square() / 4).sqrt().maximum(FINEST_NOISE * y.amax((1, 2, 3), keepdim=True))
        self.unit = self.unit.clamp(min=torch.finfo(y.dtype).tiny ** 0.5)
        self.dark, self.gain, y = (dark / self.unit.square()).clamp(0.01, 1), gain / self.unit, y / self.unit
        self.background = (background - self.lower_bound) / self.unit
        if scale > 1:
            y, samples = y.repeat_interleave(scale, 2).repeat_interleave(scale, 3), weight
            weight = torch.zeros_like(y)
            weight[..., ::scale, ::scale] = samples
        self.scale, self.blur = scale, (blur := Canvas(taps, tuple(y.shape[1:]), circular))
        self.y, self.weight, self.beyond = blur.place(y), blur.place(weight), blur.place(torch.zeros_like(y), 1)
        self.seen = blur.adjoint(self.weight).clamp(min=0)
        self._step = 1 / (self.seen + UNSEEN)
        self.start = (blur.adjoint(self.y) / (blur.adjoint(1 - self.beyond) + UNSEEN)).clamp(min=10 * LEAST_LIGHT)

    @property
    def traits(self) -> Tensor:
        gain = self.gain.view(-1, 1)
        own = [(gain + 1e-3).log() / 3 + 1, torch.full_like(gain, 2 * (self.scale**0.5 - 1)), torch.ones_like(gain)]
        return torch.cat([self.blur.traits.expand(len(gain), -1), *own], dim=1)

    def deviation(self, light: Tensor) -> Tensor:
        return (1 + self.gain * (light - self.background).clamp(min=0)).sqrt()

    @torch.no_grad()
    def iterated(self, x: Tensor, iterations: int) -> Iterator[Tensor]:
        """Richardson–Lucy's iterates from x.

        The momentum is fixed. One that is read off the whole image would let a bright star change all the rest.
        """
        blur = self.blur
        y, weight, shift = blur.crop(self.y), blur.crop(self.weight), SHIFT * self.dark.sqrt()
        shifted, ahead = y + shift, x
        # The misfit is sharpened, but not where it is flat, even beside a hole.
        own, around = weight * (1 + blur.sharpening * smoothed(weight)), -weight * blur.sharpening
        for k in range(iterations):
            misfit = shifted / blur.forward_inside(ahead).relu_().add_(shift) - 1
            misfit = torch.addcmul(own * misfit, around, smoothed(weight * misfit))
            change = blur.adjoint_from_inside(misfit).mul_(self._step).clamp_(min=LEAST_FACTOR - 1).mul_(ahead)
            new = ahead + change
            moved = new - x
            # Adaptive restart for each voxel, or sharp points would swing for ever.
            share = (ahead - x).mul_(moved).ge_(0).mul_(k / (k + 2))
            onward = moved.add_(change, alpha=OVERSHOOT).mul_(share)
            x, ahead = new, onward.clamp_(min=new * -MOST_BACK).add_(new)
            yield x

    def with_background(self, x: Tensor) -> Tensor:
        """x plus what its dark places lack over wide areas. `closed` alone would give all that to the sources."""
        blur, weight = self.blur, self.blur.crop(self.weight)
        expected = blur.crop(blur.forward(x)).relu()
        darkness = weight / (expected + SHIFT * self.dark.sqrt())
        lacking, total = (
            smoothed(avg_pool2d(each, BACKGROUND_CELL, ceil_mode=True))
            for each in (darkness * (blur.crop(self.y) - expected), darkness)
        )
        cells = (
            (lacking / total.clamp(min=1e-12))
            .repeat_interleave(BACKGROUND_CELL, 2)
            .repeat_interleave(BACKGROUND_CELL, 3)
        )
        added = blur.adjoint(blur.place(weight * smoothed(blur.crop(cells))))
        return torch.addcmul(x, added, self._step).maximum(LEAST_FACTOR * x)

    def closed(self, x: Tensor) -> Tensor:
        """x after one more step, which makes its light that of y, area by area. The areas are too wide to add noise."""
        blur, weight, shift = self.blur, self.blur.crop(self.weight), SHIFT * self.dark.sqrt()
        measured, expected = (smoothed(weight * (blur.crop(each) + shift)) for each in (self.y, blur.forward(x).relu()))
        ratio = weight * smoothed(measured / expected.clamp(min=1e-12))
        return x * ((blur.adjoint(blur.place(ratio)) + UNSEEN) * self._step).clamp(min=LEAST_FACTOR)

    def outward(self, x: Tensor) -> Tensor:
        """In the unit of y, less the lower bound. What light x still lacks, or has too much, is spread evenly."""
        sums = [(self.weight * self.y), self.seen * x, self.weight]
        measured, explained, samples = (each.sum((1, 2, 3), keepdim=True, dtype=torch.float64) for each in sums)
        return self.unit * (x + ((measured - explained) / samples.clamp(min=1)).to(x.dtype))
