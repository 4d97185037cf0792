"""The derivative of a nonlinear physics at one image, as an Operator."""

from typing import Any

import torch
from torch import Tensor

from costa.linalg import Map
from costa.operators.data_term import DataTerm, OperatorData
from costa.operators.operator import Operator


class Jacobian(Operator):
    """A(x) ≈ A(at) + J(x − at). Both J and its adjoint replay one recorded call of A."""

    def __init__(self, measure: Map, at: Tensor) -> None:
        value: Any
        value, self._transposed = torch.func.vjp(measure, at)[:2]
        self._direct = torch.func.vjp(self.adjoint, torch.zeros_like(value))[1]
        self.intercept = value - self.forward(at)

    def forward(self, x: Tensor) -> Tensor:
        return self._direct(x)[0]

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transposed(y)[0]

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        return OperatorData(self, y, measured)
