"""A PSF that changes over the field or with depth, as a few modes whose weights vary smoothly."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

# A mode that changes the PSF by less than this share of its norm, everywhere, is left out.
LEAST_CHANGE = 0.04
MOST_MODES = 5
# For planes, rows and columns: where the first and the last node lie, in samples of y.
Extent = tuple[tuple[float, float], ...]


class LocalPsfs(NamedTuple):
    psfs: np.ndarray  # (planes, rows, columns, *size), at evenly spaced nodes
    extent: Extent


@dataclass(frozen=True, eq=False)
class Variation:
    """Light from a pixel spreads by Σ weightₖ · modeₖ. Beyond the outer nodes, the weights stay as they are."""

    modes: Tensor  # (K, d, h, w): the mean PSF, and then changes that sum to 0
    weights: Tensor  # (K, planes, rows, columns), at evenly spaced nodes
    extent: Extent

    @classmethod
    def of(cls, psfs: Tensor, extent: Extent) -> Self | None:
        """From the PSFs (planes, rows, columns, d, h, w) at the nodes, by their SVD. None if they hardly differ."""
        flat = psfs.flatten(3).flatten(0, 2).clamp(min=0)
        flat = flat / flat.sum(1, keepdim=True)
        mean = flat.mean(0, keepdim=True)
        left, sizes, changes = torch.linalg.svd(flat - mean, full_matrices=False)
        weights = (left * sizes).T
        kept = (weights.abs().amax(1) > LEAST_CHANGE * mean.norm()).nonzero()[:MOST_MODES, 0]
        if not len(kept):
            return None
        modes, weights = torch.cat([mean, changes[kept]]), torch.cat([torch.ones_like(weights[:1]), weights[kept]])
        return cls(modes.unflatten(1, psfs.shape[3:]), weights.unflatten(1, psfs.shape[:3]), extent)

    def weights_in(self, origin: tuple[int, ...], samples: tuple[int, ...], scale: int) -> Tensor:
        """(K, D, H, W): at each pixel of x, for a block of y that begins at `origin`."""
        weights = self.weights
        for dim, (start, count, step) in enumerate(zip(origin, samples, (1, scale, scale), strict=True), 1):
            (first, last), nodes = self.extent[dim - 1], weights.shape[dim]
            places = start + torch.arange(count * step) / step
            in_nodes = ((places - first) / max(last - first, 1)).clamp(0, 1) * (nodes - 1)
            interpolation = (1 - (in_nodes[:, None] - torch.arange(nodes)).abs()).relu().to(weights)
            weights = torch.tensordot(interpolation, weights, ([1], [dim])).movedim(0, dim)
        return weights
