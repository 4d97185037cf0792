"""Spikes: samples of k-space that a spark has hit, each of which lays stripes over the whole image."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

REACH = 8
# A spike is this many times the median of its neighbours, which noise is once in 2³⁶ samples.
STANDS_OUT = 6.0
# And this many times all that lies opposite it. An object's peaks, even a tagged or striped one's, come in pairs.
UNPAIRED = 2.0


def _median_along(sizes: Tensor, dim: int) -> Tensor:
    """Of the measured samples nearby."""
    lines = pad(sizes.masked_fill(sizes == 0, math.nan).movedim(dim, -1), (REACH, REACH), value=math.nan)
    return lines.unfold(-1, 2 * REACH + 1, 1).nanmedian(-1).values.movedim(-1, dim)


def find_spikes(kspace: Tensor) -> Tensor:
    """Boolean ([frames,] H, W), from Cartesian (coils, [frames,] H, W). Ridges along an axis are the object's."""
    sizes = torch.linalg.vector_norm(kspace, dim=0).cpu()
    usual = torch.maximum(_median_along(sizes, -2), _median_along(sizes, -1))
    opposite = max_pool2d(sizes.flip(-2, -1)[None], REACH + 1, 1, REACH // 2)[0]
    return ((sizes > STANDS_OUT * usual) & (sizes > UNPAIRED * opposite)).to(kspace.device)
