"""A linear solve that can be trained through, without recording its iterations."""

import torch
from torch import Tensor

from costa.linalg import Map, conjugate_gradient

TOLERANCE = 1e-3


def implicit_solve(matrix: Map, b: Tensor, iterations: int, preconditioner: Map | None = None) -> Tensor:
    """matrix⁻¹b, for a symmetric positive definite matrix. The backward pass is one more solve."""

    @torch.no_grad()
    def inverse(v: Tensor) -> Tensor:
        return conjugate_gradient(matrix, v, iterations, TOLERANCE, preconditioner)

    x = inverse(b)
    if not b.requires_grad:
        return x
    residual = b - matrix(x)
    residual.register_hook(inverse)
    return x + (residual - residual.detach())
