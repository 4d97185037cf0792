"""The prox by conjugate gradients, for the sequence of nearby points that an iteration asks about."""

import torch
from torch import Tensor

from costa.linalg import Map, conjugate_gradient, norm

EXACT = 1e-7
# A rough solve cuts its residual by a factor, or stops after some steps. The first has no start to use.
# With only one or two steps in the later ones, the momentum of the anchor's solve diverges.
FIRST_STEPS, LATER_STEPS, LATER_FACTOR = 24, 6, 0.1


class WarmProx:
    """x ↦ x + δ, with (I + ρAᵀA)δ = ρ(Aᵀy − AᵀAx). Each solve starts from the last δ.

    δ lies in the range of Aᵀ, so what A does not see passes through unchanged, however early the solve stops.
    `rough` is the factor of a rough solver's first solve. Without it, every solve is exact.
    """

    def __init__(
        self, normal: Map, gradient: Map, rho: Tensor, backprojection: Tensor | float, steps: int, rough: float | None
    ) -> None:
        self.normal, self.rho, self.backprojection = normal, rho, backprojection
        self.gradient, self.steps, self.rough = gradient, steps, rough
        self.change: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        warm = self.change is not None and not x.requires_grad
        change = self.change if warm and self.change is not None else torch.zeros_like(x)
        # Aᵀ(Ax − y) cancels before the adjoint. Aᵀy − AᵀAx would leave its rounding, times ρ, where A sees nothing.
        residual = -self.rho * self.gradient(x + change) - change
        tolerance, steps = 0.0, self.steps
        if self.rough is not None:
            tolerance, steps = (LATER_FACTOR, LATER_STEPS) if warm else (self.rough, FIRST_STEPS)
        size = norm(x + self.rho * self.backprojection) / norm(residual)
        tolerance = max(tolerance, EXACT * size.detach().nan_to_num(1 / EXACT).clamp(min=1e-3).min().item())
        change = change + conjugate_gradient(lambda v: v + self.rho * self.normal(v), residual, steps, tolerance)
        # The δ of a point that has blown up would drown the next one in its rounding.
        self.change = torch.where(norm(change) < 10 * change[0].numel() ** 0.5, change.detach(), 0)
        return x + change
