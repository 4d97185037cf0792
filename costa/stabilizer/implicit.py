"""Gradients of a fixed point, from its equation and not from the iterations that found it."""

from copy import copy

import torch
from torch import Tensor

from costa.linalg import Map, dot, norm
from costa.operators.data_term import DataTerm, OperatorData, column
from costa.operators.iterative.implicit_solve import with_implicit_gradient

# The vectors that GMRES keeps before it starts again. They are most of the backward pass's memory.
BASIS = 20


def gmres(matrix: Map, b: Tensor, tolerance: float, iterations: int) -> Tensor:
    """Solves matrix(x) = b for each image, to a relative residual. The residual never grows, whatever the matrix."""
    x, residual = torch.zeros_like(b), b
    enough = max(tolerance, 100 * torch.finfo(b.dtype).eps) * norm(b).flatten()
    for done in range(0, iterations, BASIS):
        size = norm(residual)
        basis = [torch.where(size > 0, residual / size, 0)]
        hessenberg = b.new_zeros(len(b), BASIS + 1, BASIS, dtype=torch.float64)
        target = torch.zeros_like(hessenberg[..., :1])
        target[:, 0, 0] = size.flatten()
        for k in range(min(BASIS, iterations - done)):
            v = matrix(basis[k]).nan_to_num(0, 0, 0)
            for row, earlier in enumerate(basis):
                along = dot(v, earlier.conj()).real
                v, hessenberg[:, row, k] = v - along * earlier, along.flatten()
            length = norm(v)
            hessenberg[:, k + 1, k] = length.flatten()
            basis.append(torch.where(length > 0, v / length, 0))
            weights = torch.linalg.pinv(hessenberg) @ target
            left = target - hessenberg @ weights
            if solved := bool((norm(left).flatten() <= enough).all()):
                break
        x = x + _combination(basis[:-1], weights)
        if solved:
            break
        residual = _combination(basis, left)
    return x


def _combination(basis: list[Tensor], weights: Tensor) -> Tensor:
    return sum((column(weights[:, k], v) * v for k, v in enumerate(basis)), torch.zeros_like(basis[0]))


def with_gradients(step: Map, x: Tensor, tolerance: float, iterations: int) -> Tensor:
    """x = step(x), as a function of all that `step` reads. Only one call of it is recorded.

    Differentiating the equation turns a gradient g at x into w at the step's output, with w − step′ᵀw = g.
    """
    start = x.detach().clone().requires_grad_()
    stepped = step(start.clone())  # it may write to its argument

    def matrix(w: Tensor) -> Tensor:
        return w - torch.autograd.grad(stepped, start, w, retain_graph=True, materialize_grads=True)[0]

    return with_implicit_gradient(x, stepped, lambda g: gmres(matrix, g, tolerance, iterations))


def following(data: DataTerm, change: Tensor) -> DataTerm:
    """`data` with `change` added to y. That is zero, and carries the gradient back to the user's y."""
    other = copy(data)
    other.y, other.backprojection = data.y + change, data.backprojection + data.adjoint(change)
    return other


def recorded_prox(data: DataTerm, rho: float | Tensor) -> Map:
    """The prox as a function of x, y and ρ. An iterative one is not recorded: its backward pass is one more solve."""
    with torch.no_grad():
        prox, resolvent = data.proximal(rho), data.resolvent(rho)

    def solve(gradient: Tensor) -> Tensor:
        size = norm(gradient).clamp(min=torch.finfo(gradient.dtype).tiny)  # a warm start needs like sizes
        return size * resolvent(gradient / size)

    def recorded(x: Tensor) -> Tensor:
        with torch.no_grad():
            z = prox(x.detach())
        return with_implicit_gradient(z, x - column(rho, x) * data.gradient(z), solve)

    return recorded


def with_implicit_prox(data: DataTerm) -> DataTerm:
    """The same problem, whose prox can be trained through without recording conjugate gradients."""
    if not isinstance(data, OperatorData) or data.has_formula:
        return data
    other = copy(data)
    vars(other)["proximal"] = lambda rho: recorded_prox(data, rho)
    return other
