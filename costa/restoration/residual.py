"""What a result leaves unexplained, in standard deviations of the noise."""

from dataclasses import replace

import torch
from torch import Tensor

from costa.measurement.measurement import Measurement
from costa.operators.data_term import NOISE_FLOOR, column
from costa.operators.weighted import Weighted


def noise_deviation(m: Measurement, level: Tensor, expected: Tensor) -> Tensor:
    """Of an inspected m, where y is expected to be this. It, the level and `expected` are in the user's unit."""
    assert m.noise is not None
    span, level = column(m.unit.span, expected), column(level, expected)
    if isinstance(m.operator, Weighted):  # its samples were weighed to have one level
        return level.maximum(NOISE_FLOOR * span) / m.operator.weights
    level = level.where(level > 0, NOISE_FLOOR * span)  # data that are said to have no noise still need a yardstick
    if not m.noise.grows:
        return level
    return span * replace(m.noise, level=(level / span).max()).variance(m.unit.inward(expected)).sqrt_()


def residual_of(given: Measurement, inspected: Measurement, level: Tensor, fitted: Tensor) -> Tensor:
    """It takes the place of `fitted`. Hot pixels and tracks that inspection took out of y show in it."""
    if isinstance(inspected.operator, Weighted):
        fitted /= inspected.operator.weights
    deviation = noise_deviation(inspected, level, fitted)
    if given.variance is not None:
        stated = given.variance.to(fitted).sqrt()
        deviation = stated.where(stated > 0, deviation)
    for offsets in inspected.stripes:
        fitted += offsets.to(fitted)
    y = given.y.to(fitted.device)
    residual = torch.sub(y, fitted, out=fitted).div_(deviation).masked_fill_(~y.isfinite(), 0)
    if given.measured is not None:
        residual.masked_fill_(~given.measured.to(y.device), 0)
    return residual if inspected.blank is None else residual.masked_fill_(inspected.blank.to(y.device), 0)
