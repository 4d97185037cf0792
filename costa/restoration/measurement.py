"""One description of what was measured, from the reader to the solver and back."""

from dataclasses import dataclass, replace

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from costa.linalg import Map
from costa.measurement.photons import PhotonNoise
from costa.operators.data_term import DataTerm


@dataclass(frozen=True)
class Degradation:
    """The physics of a file: a blur, then every s-th sample."""

    kernel: Tensor
    scale: int
    circular: bool
    kernel_error: float = 0.0  # the expected relative error of a kernel that was estimated


@dataclass(frozen=True)
class Unit:
    """The user's value is offset + span × ours. Each is a number, or a column of one for each image."""

    offset: float | Tensor = 0.0
    span: float | Tensor = 1.0

    def inward(self, x: Tensor) -> Tensor:
        return (x - self.offset).div_(self.span)

    def outward(self, x: Tensor) -> Tensor:
        return (x * self.span).add_(self.offset)

    def around(self, operator: Map) -> Map:
        """An operator on the user's images, as one on ours."""
        if not isinstance(self.span, Tensor) and (self.offset, self.span) == (0, 1):
            return operator
        return lambda x: self.inward(operator(self.outward(x)))


@dataclass(frozen=True)
class Measurement:
    """Everything but `unit` is in the unit that the models know, in which images span about [0, 1]."""

    y: Tensor
    physics: LinearPhysics | DataTerm | Degradation
    level: Tensor  # (B,): noise plus model error
    measured: Tensor | None = None  # Boolean, like y; None if all is
    photons: PhotonNoise | None = None
    clipped: Tensor | None = None  # Boolean, like y: not measured, but known to be at least `ceiling`
    ceiling: float | Tensor = 1.0
    unit: Unit = Unit()

    def part(self, rows: Tensor, columns: Tensor, device: torch.device) -> "Measurement":
        """A tile, on `device`."""

        def cut(image: Tensor | None) -> Tensor | None:
            return None if image is None else image[:, :, rows[:, None], columns].to(device)

        y, measured = self.y[:, :, rows[:, None], columns].to(device), cut(self.measured)
        if measured is not None:  # a tile inside a hole has only the filling to go by
            measured = measured | ~measured.flatten(2).any(2)[..., None, None]
            measured = None if measured.all() else measured  # which is quicker to solve
        return replace(self, y=y, level=self.level.to(device), measured=measured, clipped=cut(self.clipped))
