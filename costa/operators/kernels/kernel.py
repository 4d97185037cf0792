"""A blur kernel in any number of dimensions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from costa.operators.kernels.variation import Variation

# The share of a kernel's weight that may lie beyond its reach.
BEYOND_REACH = 1e-3


@dataclass(frozen=True, eq=False)
class Kernel:
    """It is convolved, and its centre is at index size // 2 of each axis."""

    taps: Tensor  # (B or 1, C or 1, *size)
    error: float = 0.0  # the expected relative error of a kernel that was estimated
    variations: tuple[Variation | None, ...] = (None,)  # for each channel: how its PSF varies about the taps

    @classmethod
    def of(cls, pattern: Tensor, error: float = 0.0) -> Self:
        """The same pattern for every image and channel."""
        return cls(pattern[None, None], error)

    @property
    def pattern(self) -> Tensor:
        """The mean over the images and channels."""
        return self.taps.mean((0, 1))

    @cached_property
    def reach(self) -> tuple[int, ...]:
        """Along each axis, how far from the centre the weight extends."""
        return self.reach_of_all_but(BEYOND_REACH)

    def reach_of_all_but(self, share: float) -> tuple[int, ...]:
        weight, reaches = self.taps.detach().abs().flatten(0, 1).cpu(), []
        for axis, size in enumerate(weight.shape[1:], 1):
            profile = weight.movedim(axis, 1).flatten(2).sum(2)
            distance = (torch.arange(size) - size // 2).abs()
            within = profile.new_zeros(len(profile), size // 2 + 1).index_add(1, distance, profile).cumsum(1)
            reaches.append(int((within < (1 - share) * within[:, -1:]).sum(1).max()))
        return tuple(reaches)

    @cached_property
    def gain(self) -> float | None:
        """What a flat scene is multiplied by. None unless that is positive, and alike in all images and channels."""
        sums = self.taps.detach().flatten(2).sum(2)
        low, high, weight = torch.stack([sums.min(), sums.max(), self.taps.detach().abs().max()]).tolist()
        return high if low > max((1 - BEYOND_REACH) * high, BEYOND_REACH * weight) else None
