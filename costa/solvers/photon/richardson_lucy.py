"""Richardson–Lucy. The scene beyond the borders is solved for too, as by Bertero and Boccacci (2005)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from costa.operators.convolution.padded import smoothed
from costa.solvers.photon.problem import UNSEEN, Problem

# This many deviations of the noise are added to both sides of Richardson–Lucy's ratio, which keeps it positive.
SHIFT = 2.0
# The least factor of a step.
LEAST_FACTOR = 0.05
# The momentum repeats this share of the last step, as in Kim and Fessler's method, and takes back no more than that.
OVERSHOOT, MOST_BACK = 0.7, 2 / 3
MOMENTUM = 0.93


def plain(problem: Problem, iterations: int, on_round: Callable[[], object] = int) -> Tensor:
    """From a flat start. It gives x on the canvas, in the problem's unit."""
    y, sensitivity = problem.weight * problem.y.relu(), problem.sensitivity
    step = torch.where(sensitivity > UNSEEN, 1 / sensitivity, 0)
    x = y.mean((1, 2, 3), keepdim=True).expand_as(sensitivity)
    for _ in range(iterations):
        on_round()
        x = x * (problem.adjoint(y / problem.forward(x).clamp(min=1e-6)) * step).where(step > 0, 1).relu()
    return x


def accelerated(
    problem: Problem,
    x: Tensor,
    target: Tensor,
    shift: Tensor | float,
    iterations: int,
    momenta: Sequence[Tensor | float] = (),
) -> Tensor:
    """Towards Ax + shift = target. The first steps may have momenta of their own.

    The misfit is sharpened as a preconditioner, but not where it is flat, even beside a hole.
    """
    weight, sharpening = problem.weight, problem.blur.sharpening
    own, around = weight * (1 + sharpening * problem.local_weight), -weight * sharpening
    # Far under zero, a sharpened misfit would raise its neighbours without bound.
    ahead, target = x, target.clamp(min=-shift)
    for k in range(iterations):
        misfit = target / (problem.forward(ahead).relu() + shift) - 1
        misfit = torch.addcmul(own * misfit, around, smoothed(weight * misfit))
        change = (problem.adjoint(misfit) * problem.step).clamp(min=LEAST_FACTOR - 1) * ahead
        previous, x = x, ahead + change
        if k == iterations - 1:
            break
        moved = x - previous
        # With so much momentum, sharp points would swing for ever, so each voxel restarts when it turns round.
        momentum = momenta[k] if k < len(momenta) else MOMENTUM * ((ahead - previous) * moved >= 0)
        ahead = x + (momentum * moved.add(change, alpha=OVERSHOOT)).clamp(min=-MOST_BACK * x)
    return x
