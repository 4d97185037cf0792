"""From what a user has, a physics, y and perhaps a noise level, to a problem for images in [0, 1]."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from deepinv.physics import LinearPhysics, StackedPhysics
from torch import Tensor

from costa.errors import CostaError
from costa.measurement.estimated_noise import estimate_noise
from costa.measurement.unit import Levels, above_noise, find_unit, relative_levels
from costa.operators.adapter.dispatch import data_term
from costa.operators.adapter.stacked import Measurements, StackedData, parts_of
from costa.operators.data_term import NOISE_FLOOR, DataTerm
from costa.operators.masked import MaskedData

Noise = Levels | Literal["auto"]
Masks = list[Tensor] | None


class Scaled(NamedTuple):
    data: DataTerm
    unit: Tensor  # (B,): what y and the noise were divided by
    noise: Tensor  # (B,)


def stated(noise: Noise) -> Levels | None:
    """None for "auto"."""
    if isinstance(noise, str) and noise != "auto":
        raise CostaError(f'noise must be a number or "auto", not {noise!r}')
    return None if isinstance(noise, str) else noise


def _part_levels(physics: object, y: Measurements, noise: Noise, white: Tensor, measured: Masks) -> Sequence:
    """The noise of each part of y, or one level for all."""
    parts = parts_of(y)
    if stated(noise) is None:
        each = physics.physics_list if isinstance(physics, StackedPhysics) else [physics] * len(parts)
        masks: Sequence[Tensor | None] = measured or [None] * len(parts)
        return [estimate_noise(one, part, white, seen) for one, part, seen in zip(each, parts, masks, strict=True)]
    if isinstance(y, Tensor) or not isinstance(noise, Sequence):
        return [noise]
    if len(noise) != len(parts):
        raise CostaError(f"y has {len(parts)} parts, so a list of noise levels must have as many")
    return noise


def scaled_problem(physics: LinearPhysics | DataTerm, y: Measurements, noise: Noise, measured: Masks = None) -> Scaled:
    """A data term comes from inside the package, where images are in [0, 1] already, and is left as it is."""

    def masked(whole: DataTerm) -> DataTerm:
        return whole if measured is None else MaskedData(whole, measured)

    data = masked(data_term(physics, y))
    inner, amplification = isinstance(physics, DataTerm), data.amplification
    unit = torch.ones_like(amplification) if inner else find_unit(data)
    given = _part_levels(physics, y, noise, unit * amplification, measured)
    if not inner:
        unit = above_noise(unit, given[0], amplification)
    levels = torch.stack([relative_levels(level, unit, "noise", amplification) for level in given], dim=1)
    if len(given) > 1:  # each part is weighed to have the noise of the quietest
        floored = levels.maximum(NOISE_FLOOR * amplification[:, None])
        data = masked(StackedData(physics, parts_of(y), floored.amin(1, keepdim=True) / floored))
    return Scaled(data if inner else data.divided(unit), unit, levels.amin(1))
