"""Inner products and conjugate gradients that keep the images of a batch apart."""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """One inner product per image, shaped to broadcast against the batch."""
    return (a * b).sum(dim=tuple(range(1, a.ndim)), keepdim=True)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=tuple(range(1, a.ndim)), keepdim=True)


def median(rows: Tensor) -> Tensor:
    """The lower median of each row, without its NaN. torch's own, along an axis, is not deterministic on CUDA."""
    return torch.stack([row.nanmedian() for row in rows])


def conjugate_gradient(
    matrix: Map, b: Tensor, iterations: int, tolerance: float = 1e-7, preconditioner: Map | None = None
) -> Tensor:
    """Solve matrix(x) = b. Each image stops on its own residual, which deepinv's solver does not do.

    Stopping early takes a wait for the device at each iteration. A tolerance of 0 runs them all, and never waits.
    """
    x, residual, direction = torch.zeros_like(b), b, torch.zeros_like(b)
    enough, previous = tolerance * norm(b), torch.ones_like(norm(b))
    for _ in range(iterations):
        active = norm(residual) > enough
        if tolerance and not active.any():
            break
        z = preconditioner(residual) if preconditioner else residual
        current = dot(residual, z)
        direction = z + torch.where(active & (previous > 0), current / previous, 0) * direction
        image = matrix(direction)
        curvature = dot(direction, image)
        length = torch.where(active & (curvature > 0), current / curvature, 0)
        x, residual, previous = x + length * direction, residual - length * image, current
    return x


def unmixed(function: Map) -> Map:
    """Outside autocast: in bfloat16, a physics of matrices or convolutions errs by more than the noise of y."""

    def call(x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, enabled=False):
            return function(x)

    return call
