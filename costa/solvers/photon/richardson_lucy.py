"""Plain Richardson–Lucy. The scene beyond the borders is solved for too, as by Bertero and Boccacci (2005)."""

from collections.abc import Callable

import torch
from torch import Tensor

from costa.solvers.photon.problem import UNSEEN, Problem


def richardson_lucy(problem: Problem, iterations: int, on_round: Callable[[], object] = int) -> Tensor:
    """From a flat start. It gives x on the canvas, in the problem's unit."""
    y, sensitivity = problem.weight * problem.y.relu(), problem.sensitivity
    step = torch.where(sensitivity > UNSEEN, 1 / sensitivity, 0)
    x = y.mean((1, 2, 3), keepdim=True).expand_as(sensitivity)
    for _ in range(iterations):
        on_round()
        x = x * (problem.adjoint(y / problem.forward(x).clamp(min=1e-6)) * step).where(step > 0, 1).relu()
    return x
