"""An operator on complex images, from which a known phase has been taken out."""

from torch import Tensor

from costa.linalg import Map
from costa.operators.data_term import DataTerm, OperatorData
from costa.operators.mri.coils import as_channels, as_complex
from costa.operators.mri.frames import link_gradient
from costa.operators.operator import Operator


class Rotated(Operator):
    """x ↦ A(phase · x), where |phase| = 1. For a series, the data term also has the `links` between its frames."""

    is_in_phase = True

    def __init__(self, operator: Operator, phase: Tensor, links: Tensor | None = None) -> None:
        self.operator, self.phase, self.links, self.domain = operator, phase, links, operator.domain

    def turned(self, x: Tensor) -> Tensor:
        return as_channels(self.phase * as_complex(x))

    def turned_back(self, x: Tensor) -> Tensor:
        return as_channels(self.phase.conj() * as_complex(x))

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.forward(self.turned(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.turned_back(self.operator.adjoint(y))

    def normal(self, x: Tensor) -> Tensor:
        return self.turned_back(self.operator.normal(self.turned(x)))

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        return _RotatedData(self, y, measured)

    def closed_resolvent(self, rho: float | Tensor) -> Map | None:
        resolvent = self.operator.closed_resolvent(rho) if self.links is None else None
        return resolvent and (lambda v: self.turned_back(resolvent(self.turned(v))))


class _RotatedData(OperatorData):
    operator: Rotated

    def image(self, x: Tensor) -> Tensor:
        return self.operator.turned(x)

    def _with_links(self, gradient: Tensor, x: Tensor) -> Tensor:
        return gradient if self.operator.links is None else gradient + link_gradient(self.operator.links, x)

    def gradient(self, x: Tensor) -> Tensor:
        return self._with_links(super().gradient(x), x)

    def normal(self, x: Tensor) -> Tensor:
        return self._with_links(super().normal(x), x)
