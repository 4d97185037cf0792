"""An operator whose samples are weighed, so that all have the same noise."""

from torch import Tensor

from costa.operators.data_term import DataTerm, OperatorData
from costa.operators.operator import Operator


class Weighted(Operator):
    def __init__(self, operator: Operator, weights: Tensor) -> None:
        self.operator, self.weights, self.support = operator, weights, operator.support

    def forward(self, x: Tensor) -> Tensor:
        return self.weights * self.operator.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self.weights * y)

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        return OperatorData(self, y, measured)
