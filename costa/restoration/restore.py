"""The best reconstruction that we can make with no ground truth and no tuning."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from costa.checks import check_iterations
from costa.errors import CostaError
from costa.linalg import Map
from costa.measurement.from_physics import Noise, measurement_of
from costa.measurement.linearization import is_nonlinear, linearized
from costa.operators.adapter.stacked import Measurements, parts_of, split
from costa.operators.complex_images import from_channels, on_channels
from costa.operators.operator import Operator
from costa.restoration.method import Method, usable_device
from costa.restoration.pipeline import restore_measurement
from costa.restoration.result import Restoration
from costa.restoration.solving.closed_operator import around_operator
from costa.solvers.operators import Denoise
from costa.stabilizer.anchor import move_to

if TYPE_CHECKING:
    from deepinv.physics import Physics

__all__ = ["Restoration", "restore"]


@torch.no_grad()
def restore(
    y: Measurements,
    physics: "Physics | Operator",
    noise: Noise = "auto",
    *,
    mask: Measurements | None = None,
    operator: Map | None = None,
    denoiser: str | Path | Denoise | None = None,
    solver: str | None = None,
    iterations: int | None = None,
    anchor: str | Path | Any = None,
    init: Tensor | None = None,
) -> Restoration:
    """Reconstruct x from y = A(x) + noise.

    The compact denoiser's short schedule takes the anchor's fixed point p to a better estimate q,
    which is the default result. Another denoiser runs from p in the stabilizer's loop, and the result is
    the blend with p of least estimated risk. An operator runs through `converge`.

    Args:
        y: The measurements, of images or volumes in any unit; a TensorList for a stack. NaN means not measured.
        physics: Any deepinv physics. A nonlinear one is linearized once, near its solution.
        noise: The standard deviation of the noise, or "auto" for the level that noise and model error need.
            For a stack, it may be a list with a level for each part. A tensor like y has one for each sample.
        mask: Boolean, and broadcast to y. False means not measured.
        operator: Your own T: any callable on images, in their unit. It excludes `denoiser` and `solver`.
        denoiser: Anything that `load_denoiser` takes, or a callable `denoiser(x, sigma)`.
        solver: "schedule", "pgd", "hqs", "admm", "red" or "ihqs".
        iterations: Run exactly this many; by default the run stops by itself.
        anchor: A contractive denoiser, or a name or file of one, in place of "anchor".
        init: For a nonlinear physics, the image from which that solution is sought. If it is complex, so is x.
    """
    check_iterations(iterations=iterations)
    if operator is not None and (denoiser is not None or solver is not None):
        raise CostaError("an operator already holds its denoiser and solver: pass one or the others")
    given = parts_of(y)[0]
    steps = None if operator is not None else iterations
    solver = solver if operator is None else "schedule"  # an operator runs around the anchor, whatever the data
    method = Method.loaded(usable_device(given.device), denoiser, anchor, solver=solver, iterations=steps)
    move_to(method.device, denoiser, anchor)
    is_complex = False
    if is_nonlinear(physics):
        physics, y, is_complex = linearized(physics, y, noise, init, mask)
        mask = None  # y has NaN there
    result = restore_measurement(m := measurement_of(y, physics, noise, mask), method)
    if operator is not None:
        result = around_operator(m, result, on_channels(operator) if is_complex else operator, iterations)
    for line in result.warnings:
        warnings.warn(line, stacklevel=3)
    if is_complex:
        result = replace(result, x=from_channels(result.x, True), p=from_channels(result.p, True))
    elif given.is_floating_point():  # half precision was widened for the work
        result = result.with_images(lambda _, image: image.to(given.dtype))
    if not isinstance(y, torch.Tensor):
        as_given: Any = type(y)
        result = replace(result, residual=as_given(split(result.residual, [part.shape for part in y])))
    return replace(result, details=replace(result.details, y=y))
