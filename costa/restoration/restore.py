"""The best reconstruction that we can make with no ground truth and no tuning."""

from pathlib import Path

import torch
from deepinv.physics import LinearPhysics

from costa.checks import check_iterations
from costa.errors import CostaError
from costa.linalg import Map
from costa.measurement.scaled import Noise
from costa.operators.adapter.stacked import Measurements
from costa.operators.data_term import DataTerm
from costa.restoration.description import describe
from costa.restoration.solve import Restoration, solve
from costa.solvers.operators import Denoise

__all__ = ["Restoration", "restore"]


@torch.no_grad()
def restore(
    y: Measurements,
    physics: LinearPhysics | DataTerm,
    noise: Noise = "auto",
    *,
    mask: Measurements | None = None,
    operator: Map | None = None,
    denoiser: str | Path | Denoise | None = None,
    solver: str | None = None,
    iterations: int | None = None,
) -> Restoration:
    """Reconstruct x from y = Ax + noise.

    The compact denoiser's short schedule takes the anchor's fixed point p to a better estimate q,
    which is the default result. Any other black box runs from p in the stabilizer's loop, and the
    result is the mix of p and its iterates that q favours.

    Args:
        y: The measurements, of images or volumes in any unit; a TensorList for a stack. NaN means not measured.
        physics: Any deepinv linear physics.
        noise: The standard deviation of the noise, or "auto" for the level that noise and model error need.
            For a stack, it may be a list with a level for each part.
        mask: Boolean, and broadcast to y. False means not measured.
        operator: Your own T: any callable on images, in their unit. It excludes `denoiser` and `solver`.
        denoiser: Anything that `load_denoiser` takes, or a callable `denoiser(x, sigma)`.
        solver: "schedule", "pgd", "hqs", "admm", "red" or "ihqs".
        iterations: Run exactly this many; by default the run stops by itself.
    """
    check_iterations(iterations=iterations)
    if operator is not None and (denoiser is not None or solver is not None):
        raise CostaError("an operator already holds its denoiser and solver: pass one or the others")
    return solve(describe(y, physics, noise, mask), operator, denoiser, solver, iterations)
