"""The data term of an image that is nowhere negative."""

import torch
from torch import Tensor

from costa.linalg import Map
from costa.operators.data_term import OperatorData, column

# The first solve has no start to use.
FIRST_STEPS, LATER_STEPS = 24, 8
# Lanczos's estimate of ‖A‖² falls a little short.
MARGIN = 1.02


class NonNegativeData(OperatorData):
    def proximal(self, rho: float | Tensor) -> Map:
        """Over x ≥ 0, roughly, by some steps of FISTA. Each solve starts from the change that the last one made."""
        rhos = column(rho, self.backprojection)
        curvature = 1 + MARGIN * rhos * column(self.lipschitz, rhos)
        most_momentum = (curvature.sqrt() - 1) / (curvature.sqrt() + 1)
        change: Tensor | None = None

        def prox(v: Tensor) -> Tensor:
            nonlocal change
            x = ahead = (v if change is None else v + change).clamp(min=0)
            for step in range(FIRST_STEPS if change is None else LATER_STEPS):
                gradient = ahead - v + rhos * (self.normal(ahead) - self.backprojection)
                new = torch.relu(ahead - gradient / curvature)
                ahead = new + most_momentum.clamp(max=step / (step + 3)) * (new - x)
                x = new
            change = x - v
            return x

        return prox
