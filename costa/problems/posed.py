"""From what a user has, a physics, y and perhaps a noise level, to a problem for images in [0, 1]."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from deepinv.physics import LinearPhysics, StackedPhysics
from torch import Tensor

from costa.errors import CostaError
from costa.problems.data_term import NOISE_FLOOR, DataTerm
from costa.problems.dispatch import data_term
from costa.problems.estimated_noise import estimate_noise
from costa.problems.stacked import Measurements, StackedData, parts_of
from costa.problems.units import above_noise, find_unit, relative_levels

Noise = float | Tensor | Sequence[float] | Literal["auto"]


class Posed(NamedTuple):
    data: DataTerm
    unit: Tensor  # (B,): what y and the noise were divided by
    noise: Tensor  # (B,)


def _whitened(data: StackedData, y: Measurements, noise: Noise, unit: Tensor) -> Posed:
    """Weighs the parts of a stack so that each has the noise of the quietest."""
    parts, white = parts_of(y), unit * data.amplification
    if isinstance(noise, str):
        each = data.physics.physics_list if isinstance(data.physics, StackedPhysics) else [None] * len(parts)
        given: Sequence = [estimate_noise(physics, part, white) for physics, part in zip(each, parts, strict=True)]
    elif isinstance(noise, Sequence) and len(noise) == len(parts):
        given = noise
    else:
        raise CostaError(f"y has {len(parts)} parts, so a list of noise levels must have as many")
    levels = torch.stack([relative_levels(level, unit, "noise", data.amplification) for level in given], dim=1)
    floored = levels.maximum(NOISE_FLOOR * data.amplification[:, None])
    weights = floored.amin(1, keepdim=True) / floored
    return Posed(StackedData(data.physics, parts, weights).divided(unit), unit, levels.amin(1))


def pose(physics: LinearPhysics | DataTerm, y: Measurements, noise: Noise) -> Posed:
    """A data term comes from inside the package, where images are in [0, 1] already, and is left as it is."""
    if isinstance(noise, str) and noise != "auto":
        raise CostaError(f'noise must be a number or "auto", not {noise!r}')
    data = data_term(physics, y)
    unit = torch.ones_like(data.lipschitz) if data is physics else find_unit(data)
    if isinstance(data, StackedData) and isinstance(noise, str | Sequence):
        return _whitened(data, y, noise, unit)
    if isinstance(noise, str):
        noise = estimate_noise(physics, data.y, unit * data.amplification)
    if data is not physics:
        unit = above_noise(unit, torch.as_tensor(noise).to(unit).flatten(), data.amplification)
    levels = relative_levels(noise, unit, "noise", data.amplification)
    return Posed(data if data is physics else data.divided(unit), unit, levels)
