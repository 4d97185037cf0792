"""A clean image, with what was measured of it."""

from dataclasses import dataclass
from functools import cached_property

from deepinv.physics import LinearPhysics
from torch import Tensor

from costa.operators.adapter.dispatch import data_term
from costa.operators.data_term import DataTerm


@dataclass(frozen=True)
class Simulated:
    clean: Tensor
    physics: LinearPhysics
    y: Tensor
    noise: float
    x0: Tensor

    @cached_property
    def data(self) -> DataTerm:
        return data_term(self.physics, self.y)
