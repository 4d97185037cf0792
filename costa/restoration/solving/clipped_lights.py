"""Puts back the lights whose clipped traces were left out of the solve."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from costa.operators.convolution.canvas import CroppedData
from costa.operators.data_term import column

# A light lies where about this much of a pixel's blur was clipped, and no more of a neighbour's.
COVERED, NEAR_PEAK = 0.6, 0.96
REACH = 4


def with_lights(x: Tensor, data: CroppedData, clipped: Tensor, ceiling: float) -> Tensor:
    top = column(ceiling, x)
    bright = clipped | ((data.y >= 0.98 * top) & (data.seen > 0))
    blur = data.circular
    covered, touched = (blur.adjoint(pad(mask.to(x), data.padding)) * blur.scale**2 for mask in (bright, clipped))
    peak = max_pool2d(covered, 2 * REACH + 1, 1, REACH)
    lit = (covered > COVERED) & (covered > NEAR_PEAK * peak) & (touched > 0.05)
    # A channel that clipped was the brightest. Guessed lower than the others, it would tint the light.
    x = torch.where(touched > 0.5, x.maximum(x.amax(1, keepdim=True).minimum(top)), x)
    return torch.where(lit, x.maximum(top), x)
