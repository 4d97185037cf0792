"""A batch of problems, ready for the schedule."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from costa.measurement.noise_model import NoiseModel
from costa.operators.data_term import DataTerm

# One scene for each problem, and the generator that goes with it.
Scenes = list[tuple[Tensor, Any]]


class Posed(NamedTuple):
    data: DataTerm
    level: Tensor
    clean: Tensor
    weight: Tensor | float = 1.0  # of each pixel's error
    photons: NoiseModel | None = None


def stacked(problems: list[dict[str, Any]]) -> dict[str, Tensor]:
    return {
        name: torch.cat([torch.atleast_1d(torch.as_tensor(each[name])) for each in problems]) for name in problems[0]
    }
