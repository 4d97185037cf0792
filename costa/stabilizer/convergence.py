"""A fixed point near any black box."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from costa.checks import check_iterations
from costa.denoisers.contractive.precision import full_precision
from costa.errors import CostaError
from costa.linalg import Map, norm
from costa.operators.complex_images import widened
from costa.operators.data_term import column
from costa.stabilizer.anchor import TOLERANCE, Anchor
from costa.stabilizer.blend import Contraction
from costa.stabilizer.implicit import with_gradients
from costa.stabilizer.loop import Run, check_start, iterate
from costa.stabilizer.pull import AdaptivePull, Pull, RiskRatio

MAX_ITERATIONS = 300
# What a relative error may be, for an RMS step of 1: that of p, and that of the gradient's equation.
RELATIVE = 10


@dataclass(frozen=True)
class ConvergingRun(Run):
    converged: Tensor  # (B,): the image's last step was under the tolerance
    iterations: Tensor  # (B,): the steps that the image took, after which it rested


def check_theta(theta: float | None) -> None:
    if theta is not None and not 0 <= theta <= 1:
        raise CostaError(f"theta must lie in [0, 1], not {theta:g}")


def settle(
    operator: Map,
    p: Tensor,
    x0: Tensor | None = None,
    theta: float | None = None,
    tolerance: float = 1e-5,
    max_iterations: int = MAX_ITERATIONS,
    differentiable: bool = False,
    *,
    white: Tensor | float = 1.0,
    risk_ratio: RiskRatio | None = None,
    reference: Tensor | None = None,
    watch: Callable[[Tensor], bool] | None = None,
    progress: bool = False,
) -> ConvergingRun:
    """`converge`, given p itself, the value of white, and an estimate of the risk. With none, θ never falls."""
    x0 = p if x0 is None else x0
    check_start(x0, p)
    to_image = getattr(operator, "image", lambda x: x)
    of_states = risk_ratio and (lambda x, other: risk_ratio(to_image(x), to_image(other)))
    white_norm = norm(widened(torch.ones_like(p))) * column(white, p)
    enough = tolerance * white_norm
    pull = AdaptivePull(p, x0, enough, white_norm, of_states) if theta is None else Pull(p, theta, enough)
    with full_precision():  # TF32's rounding is a discontinuity, which would drive θ to 1
        run = iterate(operator, x0, max_iterations, p=p, pull=pull, reference=reference, watch=watch, progress=progress)
        result = ConvergingRun(**vars(run), converged=pull.converged.flatten(), iterations=pull.calls.flatten())
        if not (differentiable and torch.is_grad_enabled()):
            return result
        share = pull.share.to(run.x.real.dtype)

        def step(x: Tensor) -> Tensor:
            black_box = operator(x)
            if not black_box.requires_grad:
                raise CostaError(
                    "differentiable=True, but the operator records no gradients: "
                    "it must not detach its argument, leave torch or run under no_grad"
                )
            return p + share * torch.where(share > 0, black_box - p, 0)

        x = p.clone() if pull.abandoned.all() else with_gradients(step, run.x, RELATIVE * tolerance, max_iterations)
    return replace(result, x=x, image=to_image(x))


def converge(
    operator: Map,
    anchor: Contraction,
    x0: Tensor | None = None,
    theta: float | None = None,
    tolerance: float = 1e-5,
    max_iterations: int = MAX_ITERATIONS,
    differentiable: bool = False,
    *,
    reference: Tensor | None = None,
    progress: bool = False,
) -> ConvergingRun:
    """Solves x = (1 − θ)T(x) + θp, where p is the anchor's fixed point.

    θ falls, as far as 0, while an estimate of the risk does, and rises until the iteration converges. That happens
    for every Lipschitz T. One that is random or gives NaN ends at p, or close to it.

    Args:
        operator: The black box T: any callable on (B, C, H, W) tensors.
        anchor: Usually an `Anchor`.
        x0: The first iterate; p by default. It is left untouched.
        theta: Holds θ at this value in [0, 1] and takes plain steps, which gives up the guarantee.
        tolerance: An image stops once the RMS of its step is under this, where white is 1.
        max_iterations: The most calls of T. `converged` says which images stopped before.
        differentiable: Pass gradients to all that T and the anchor read, y included, at constant memory.
        reference: The clean image, to record PSNR.
        progress: Show a progress bar.
    """
    check_iterations(max_iterations=max_iterations)
    check_theta(theta)
    if not 0 <= tolerance < math.inf:
        raise CostaError(f"tolerance must be 0 or more, not {tolerance:g}")
    if not callable(operator) or not hasattr(anchor, "fixed_point"):
        raise CostaError("converge takes a callable on tensors, and then a costa.Anchor")
    if isinstance(anchor, Anchor):
        accuracy = min(TOLERANCE, max(RELATIVE * tolerance, anchor.finest_tolerance))
        p, white = anchor.fixed_point(accuracy, differentiable=differentiable), anchor.unit
        risk_ratio = anchor.risk_estimate(p).ratio if theta is None else None
    else:  # it knows no measurements, so nothing speaks against T
        p, white = anchor.fixed_point(), torch.ones(1)
        risk_ratio = _no_risk
    settings = theta, tolerance, max_iterations, differentiable
    return settle(
        operator, p, x0, *settings, white=white, risk_ratio=risk_ratio, reference=reference, progress=progress
    )


def _no_risk(x: Tensor, other: Tensor) -> Tensor:
    return torch.zeros(len(x), device=x.device)
