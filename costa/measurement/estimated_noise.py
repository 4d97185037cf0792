"""The noise level of any physics' measurements, where the user gives none."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from costa.errors import CostaError
from costa.linalg import median
from costa.measurement.white_noise import image_noise, kspace_noise
from costa.operators.data_term import column
from costa.operators.operator import Operator
from costa.operators.slices import Slices

NEIGHBOURHOOD, AREA, FLATTEST = 5, 15, 0.15


def _sums(x: Tensor, size: int) -> Tensor:
    return avg_pool2d(x, size, 1, size // 2, divisor_override=1)


def scattered_noise(y: Tensor, seen: Tensor) -> Tensor:
    """(B,), where too few pixels are measured to fill a patch: how far each is from its neighbours, in flat areas."""
    seen = seen.to(y.dtype).expand_as(y)
    count = _sums(seen, NEIGHBOURHOOD) - seen
    usable = seen * (count > 0.5)
    mean = (_sums(seen * y, NEIGHBOURHOOD) - seen * y) / count.clamp(min=1)
    squares = usable * (y - mean).square() / (1 + 1 / count.clamp(min=1))
    total, samples = (_sums(each.sum(1, keepdim=True), AREA) for each in (squares, usable))
    enough = samples >= samples.amax((2, 3), keepdim=True).clamp(min=1) / 4
    variances = torch.where(enough, total / samples, math.nan).flatten(1)
    return variances[:, :: 1 + variances.shape[1] // 2**20].nanquantile(FLATTEST, dim=1).nan_to_num(0).sqrt()


def _masked_noise(y: Tensor, seen: Tensor) -> Tensor:
    if (seen.sum(1) == 1).all():  # a mosaic, whose pattern adds only a few directions to its patches
        return image_noise((seen * y).sum(1, keepdim=True))
    level = scattered_noise(y, seen)
    if y.shape[1] == 3 and (seen == seen[:, :1]).all():  # texture is mostly in the luminance
        level = level.minimum(scattered_noise(y.diff(2, dim=1) / math.sqrt(6), seen[:, :1]))
    return level


def estimate_noise(operator: Operator, y: Tensor, unit: Tensor, measured: Tensor) -> Tensor:
    """(B,): the level of the white noise, in the unit of y, which is about `unit`."""
    if operator.stated_noise is not None:
        return operator.stated_noise.to(y.real).flatten()
    if operator.domain == "other" or min(y.shape[-2:]) < 3:
        raise CostaError(
            "the noise cannot be estimated from these measurements: give its level, or a physics with a GaussianNoise"
        )
    if operator.domain == "kspace":
        return kspace_noise(y.flatten(1, -3))
    y, slices = y / column(unit, y), Slices(y)
    if operator.holes is not None and operator.holes.any():
        levels = _masked_noise(slices.split(y), slices.split(measured & ~operator.holes))
    else:
        levels = image_noise(slices.split(y), slices.split(measured))
    return unit * median(levels.view(len(y), -1))
