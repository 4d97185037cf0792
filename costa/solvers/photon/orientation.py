"""A canonical orientation (Kaba and others 2023): all sixteen turns and flips of a volume are solved as the same one.

So a turned image gets exactly the turned result, whatever the U-Nets' filters and their grid of pooling prefer. A mean
over the sixteen would do that too, at sixteen times the cost.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

AXES = (1, 2, 3)


def _first_moment(y: Tensor, dim: int) -> Tensor:
    """About the middle, so that y's offset does not matter."""
    profile = y.sum([axis for axis in AXES if axis != dim], keepdim=True, dtype=torch.float64)
    places = torch.arange(y.shape[dim], device=y.device) - (y.shape[dim] - 1) / 2
    return (profile * places.view(-1, *[1] * (3 - dim))).sum(dim, keepdim=True)


class Orientation:
    """Puts the centroid of each y (B, D, H, W) in the first half of each axis, and the longer side along the rows.

    In a square, the centroid is put farther from the middle along the rows.
    """

    def __init__(self, y: Tensor) -> None:
        moments = [_first_moment(y, dim) for dim in AXES]
        self.flips = [moment > 0 for moment in moments]
        height, width = y.shape[2:]
        self.transposes = moments[1].abs() > moments[2].abs() if height == width else height > width

    def _flipped(self, volume: Tensor) -> Tensor:
        for dim, flips in zip(AXES, self.flips, strict=True):
            volume = torch.where(flips, volume.flip(dim), volume)
        return volume

    def _transposed(self, volume: Tensor) -> Tensor:
        if isinstance(self.transposes, Tensor):
            return torch.where(self.transposes, volume.mT, volume).contiguous()
        return volume.mT.contiguous() if self.transposes else volume

    def applied(self, volume: Tensor) -> Tensor:
        return self._transposed(self._flipped(volume))

    def undone(self, volume: Tensor) -> Tensor:
        return self._flipped(self._transposed(volume))

    def applied_to_psf(self, psf: Tensor, scale: int) -> Tensor:
        """It turns about the middle of the scale × scale pixels of a sample. Its centre stays at size // 2."""
        depth, height, width = psf.shape[1:]
        reach, lead = max(height, width) // 2, scale - 1
        margins = [n for size in (width, height) for n in (reach + lead - size // 2, reach - (size - 1) // 2)]
        square = pad(psf, [*margins, 0, 1 - depth % 2])
        return pad(self.applied(square), (0, lead, 0, lead))
