"""Puts back the lights whose clipped traces were left out of the solve."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from costa.operators.data_term import DataTerm, column

# A light lies where about this much of a pixel's blur was clipped, and no more of a neighbour's.
COVERED, NEAR_PEAK = 0.6, 0.96
REACH = 4


def with_lights(x: Tensor, data: DataTerm, clipped: Tensor, ceiling: float) -> Tensor:
    if data.canvas is None or data.seen is None:
        return x
    top, blur = column(ceiling, x), data.canvas[0]
    bright = clipped | ((data.y >= 0.98 * top) & (data.seen > 0))
    padding = 0, blur.y.shape[3] - data.y.shape[3], 0, blur.y.shape[2] - data.y.shape[2]
    covered, touched = (blur.adjoint(pad(mask.to(x), padding)) * blur.scale**2 for mask in (bright, clipped))
    peak = max_pool2d(covered, 2 * REACH + 1, 1, REACH)
    lit = (covered > COVERED) & (covered > NEAR_PEAK * peak) & (touched > 0.05)
    # A channel that clipped was the brightest. Guessed lower than the others, it would tint the light.
    x = torch.where(touched > 0.5, x.maximum(x.amax(1, keepdim=True).minimum(top)), x)
    return torch.where(lit, x.maximum(top), x)
