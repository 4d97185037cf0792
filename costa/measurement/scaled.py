"""A measurement of any physics, brought to the unit of the networks, with one level for each image."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from costa.errors import CostaError
from costa.measurement.estimated_noise import estimate_noise
from costa.measurement.from_physics import Noise, measurement_of
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.measurement.stated_noise import sample_weights, typical_deviation
from costa.measurement.unit import Unit, extent_of_solution, find_unit, relative_levels
from costa.operators.adapter.stacked import Measurements
from costa.operators.data_term import NOISE_FLOOR, DataTerm, column
from costa.operators.operator import Operator
from costa.operators.weighted import Weighted

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics

__all__ = ["Noise", "Scaled", "scaled", "scaled_problem"]


class Scaled(NamedTuple):
    data: DataTerm
    unit: Tensor  # (B,): what y and the noise were divided by
    noise: Tensor  # (B,)


def measured_samples(m: Measurement) -> Tensor | None:
    """Like y: what is finite and not masked. None if all is."""
    measured = m.y.isfinite() if m.measured is None else m.y.isfinite() & m.measured
    if not measured.flatten(1).any(1).all():
        raise CostaError("an image of y has no measured value: all are masked, NaN or infinite")
    return None if measured.all() else measured


def scaled(m: Measurement) -> Measurement:
    """A data term comes from inside the package, where images are in [0, 1] already, and keeps its unit."""
    if m.data is not None and m.noise is not None:
        return replace(m, unit=Unit(0.0, torch.ones_like(m.level)))
    measured, operator = measured_samples(m), m.operator
    data = m.data or operator.data_term(m.y, measured)
    extent, amplification = None if m.data else extent_of_solution(data), data.amplification

    def span(noise: Tensor | float) -> Tensor:
        return column(1.0 if extent is None else find_unit(extent, noise).span, amplification).expand(len(m.y))

    weights = None
    if m.variance is not None and m.noise is None:
        given = [typical_deviation(m.variance)]
        weights = sample_weights(m.variance, given[0])
    elif m.noise is None:
        white = span(0.0) * amplification
        masks = operator.parts(torch.ones_like(m.y, dtype=torch.bool) if measured is None else measured)
        parts = zip(operator.parts(data.y), masks, strict=True)
        given = [estimate_noise(each, y, white, seen) for (each, y), (_, seen) in parts]
    else:
        given = list(m.level.view(len(m.y), -1).T)
    unit = span(given[0] / amplification)
    levels = torch.stack([relative_levels(level, unit, "noise", amplification) for level in given], dim=1)
    if len(given) > 1:  # each part is weighed to have the noise of the quietest
        floored = levels.maximum(NOISE_FLOOR * amplification[:, None])
        sizes = torch.tensor([part[0].numel() for _, part in operator.parts(data.y)], device=unit.device)
        weights = (floored.amin(1, keepdim=True) / floored).repeat_interleave(sizes, 1)
    if weights is not None:
        operator = Weighted(operator, weights)
        data = operator.data_term(weights * data.y, measured)
    data = data if m.data else data.divided(unit)
    noise = NoiseModel(levels.amin(1), estimated=m.noise is None)
    return replace(
        m, y=data.y, operator=operator, noise=noise, measured=measured, unit=Unit(0.0, unit), data=data, variance=None
    )


def weighted(m: Measurement) -> Measurement:
    """A block of an inspected picture, with each sample weighed by its stated variance, if it has one."""
    if m.variance is None:
        return m
    operator = Weighted(m.operator, sample_weights(m.variance, m.level))
    data = operator.data_term(operator.weights * m.y, m.measured)
    return replace(m, y=data.y, operator=operator, data=data, variance=None)


def scaled_problem(physics: "LinearPhysics | Operator", y: Measurements, noise: Noise) -> Scaled:
    """On the physics' own images, with all of y measured."""
    m = scaled(measurement_of(y, physics, noise))
    if m.measured is not None:
        raise CostaError("y holds NaN or infinite values")
    return Scaled(m.data_term(), torch.as_tensor(m.unit.span), m.level)
