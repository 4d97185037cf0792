"""A first guess at pixels that were not measured."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, interpolate


def filled(y: Tensor, measured: Tensor) -> Tensor:
    """y, with each hole taken from a copy of half the size, so that a hole of any size costs the same."""
    weight = measured.to(y.dtype).expand_as(y)
    return _pushed_and_pulled(torch.where(measured, y, 0), weight)


def _pushed_and_pulled(total: Tensor, weight: Tensor) -> Tensor:
    mean = total / weight.clamp(min=1e-20)
    if max(total.shape[2:]) == 1:
        return mean
    window = [min(2, length) for length in total.shape[2:]]
    pool, mode = (avg_pool2d, "bilinear") if total.ndim == 4 else (avg_pool3d, "trilinear")
    coarse = _pushed_and_pulled(*(pool(each, window, ceil_mode=True) for each in (total, weight)))
    return torch.where(weight > 0, mean, interpolate(coarse, total.shape[2:], mode=mode))
