"""Stacked physics, whose measurements are a list of tensors."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from deepinv.physics import LinearPhysics
from deepinv.utils import TensorList
from torch import Tensor

from costa.errors import CostaError
from costa.operators.data_term import IterativeData

Measurements: TypeAlias = Tensor | TensorList | Sequence[Tensor]


def parts_of(y: Measurements) -> list[Tensor]:
    parts: list[Any] = list(y) if isinstance(y, TensorList | list | tuple) else [y]
    if not parts or not all(isinstance(part, Tensor) for part in parts):
        raise CostaError(f"y must be a tensor, or a TensorList for a stacked physics, not {type(y).__name__}")
    if not all(part.ndim > 1 and part.numel() for part in parts):
        raise CostaError(f"y must be a batch of measurements, not shaped {[tuple(part.shape) for part in parts]}")
    return parts


class StackedData(IterativeData):
    """The parts of y, flattened and joined. `weights` (B, parts) can give them all the same noise."""

    def __init__(self, physics: LinearPhysics, parts: list[Tensor], weights: Tensor | None = None) -> None:
        self.physics, self.shapes = physics, [part.shape for part in parts]
        self.sizes = [part[0].numel() for part in parts]
        self.y = torch.cat([part.flatten(1) for part in parts], dim=1)
        self.weights: Tensor | float = 1.0
        if weights is not None:
            self.weights = torch.cat([weights[:, i, None].expand(-1, n) for i, n in enumerate(self.sizes)], dim=1)
            self.y = self.weights * self.y

    def forward(self, x: Tensor) -> Tensor:
        return self.weights * torch.cat([part.flatten(1) for part in self.physics.A(x)], dim=1)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = zip((self.weights * y).split(self.sizes, dim=1), self.shapes, strict=True)
        return self.physics.A_adjoint(TensorList([part.reshape(shape) for part, shape in parts]))
