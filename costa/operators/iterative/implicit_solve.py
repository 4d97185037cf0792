"""Gradients of the solution of an equation, from the equation and not from the iterations that found it."""

from typing import Any

import torch
from torch import Tensor

from costa.linalg import Map, conjugate_gradient

TOLERANCE = 1e-3


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Tensor, recorded: Tensor, adjoint_solve: Map) -> Tensor:
        ctx.adjoint_solve = adjoint_solve
        return solution.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        return None, ctx.adjoint_solve(gradient), None


def with_implicit_gradient(solution: Tensor, recorded: Tensor, adjoint_solve: Map) -> Tensor:
    """The x that solves F(x, w) = 0, as a function of w.

    `recorded` is F at that x, give or take a constant. `adjoint_solve` applies the inverse of −∂F/∂x, transposed.
    """
    return _Implicit.apply(solution.detach(), recorded, adjoint_solve)


def implicit_solve(matrix: Map, b: Tensor, iterations: int, preconditioner: Map | None = None) -> Tensor:
    """matrix⁻¹b, for a symmetric positive definite matrix. The backward pass is one more solve."""

    @torch.no_grad()
    def inverse(v: Tensor) -> Tensor:
        return conjugate_gradient(matrix, v, iterations, TOLERANCE, preconditioner)

    x = inverse(b)
    return with_implicit_gradient(x, b - matrix(x), inverse) if b.requires_grad else x
