"""From a Measurement to a Restoration: p, then the default result q, then any other black box."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from costa.denoisers.loading import load_denoiser, load_own
from costa.linalg import Map, norm
from costa.measurement.photons import PhotonNoise
from costa.operators.convolution.canvas import CroppedData
from costa.operators.data_term import DataTerm, column
from costa.operators.slices import Slices
from costa.restoration.defaults import choose_solver, default_operator
from costa.restoration.lights import with_lights
from costa.restoration.measurement import Measurement, Unit
from costa.restoration.referee import Referee
from costa.restoration.trust import trusted_share
from costa.solvers.operators import Denoise
from costa.solvers.schedule import START_TOLERANCE, Schedule
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.loop import Run, iterate

# No iterate is farther from p than this, in RMS per sample.
RADIUS = 0.15
# Another black box may go this many times as far from p as the stand-in q did.
LEASH = 2.0
MOST_ITERATIONS = 200
# Of the anchor, where each needs conjugate gradients; where these are quick; and in a cross-validation.
# They keep the calls of A within 400.
ROUGH_ITERATIONS, QUICK_ITERATIONS, TRIAL_ITERATIONS = 17, 24, 12


@dataclass(frozen=True)
class Restoration:
    x: Tensor
    p: Tensor
    eta: Tensor  # (iterations, B)
    theta: Tensor  # (iterations, B)
    black_box_share: Tensor  # (B,): the weight of the black box in x; the rest is the anchor's
    bound: Tensor  # (B,): ‖x − p‖ is at most this
    noise: Tensor  # (B,): as given, or as estimated
    iterations: int
    settings: dict[str, Any]  # for the first image


@cache
def _shipped(name: str, device: torch.device) -> Any:
    return load_own(name).to(device)


def _in_unit(result: Restoration, unit: Unit) -> Restoration:
    span = column(unit.span, result.x).flatten()
    x, p = unit.outward(result.x), unit.outward(result.p)
    return replace(result, x=x, p=p, bound=span * result.bound, noise=span * result.noise)


def _wrapped(operator: Map, wrap: Callable[[Map], Map]) -> Map:
    """`wrap` applied to an operator, and to its `image` method if its state is not an image."""
    wrapped: Any = wrap(operator)
    if wrapped is not operator and hasattr(operator, "image"):
        wrapped.image = wrap(operator.image)
    return wrapped


def _radius(p: Tensor) -> Tensor:
    return torch.full_like(norm(p), RADIUS * math.sqrt(p[0].numel()))


def _default_run(
    data: DataTerm, levels: Tensor, photons: PhotonNoise | None, trial: bool = False
) -> tuple[Anchor, Tensor, Run, dict[str, Any]]:
    """The anchor, its p, the compact denoiser's schedule from there, and that schedule's settings."""
    compact = _shipped("compact", levels.device)
    anchor = Anchor(_shipped("anchor", levels.device), data, data.y, noise=levels)
    if data.is_rough:
        steps = TRIAL_ITERATIONS if trial else QUICK_ITERATIONS if data.is_all_or_nothing else ROUGH_ITERATIONS
        p = anchor.near_fixed_point(START_TOLERANCE, steps)
    else:
        p = anchor.fixed_point(START_TOLERANCE)
    slices = Slices(p)
    schedule, used = default_operator("schedule", compact, slices.data(data), slices.repeat(levels), None, photons)
    run = iterate(slices.on_volumes(schedule), p, compact.config.steps, p=p, anchor=anchor, radius=_radius(p))
    return anchor, p, run, used


def _pair(data: DataTerm, levels: Tensor) -> tuple[Tensor, Tensor]:
    _, p, run, _ = _default_run(data, levels, None, trial=True)
    return p, run.x


@torch.no_grad()
def solve(
    measurement: Measurement,
    operator: Map | None = None,
    denoiser: str | Path | Denoise | None = None,
    solver: str | None = None,
    iterations: int | None = None,
) -> Restoration:
    """The physics of `measurement` must be a DataTerm. `operator` and the result are in the user's unit."""
    data, levels, unit, photons = measurement.physics, measurement.level, measurement.unit, measurement.photons
    assert isinstance(data, DataTerm)
    compact = _shipped("compact", levels.device)
    own_steps: int = compact.config.steps
    if denoiser is None or isinstance(denoiser, str | Path):
        denoiser = compact if denoiser in (None, "compact") else load_denoiser(denoiser or "").to(levels.device)
    solver = "operator" if operator is not None else choose_solver(solver, denoiser)

    anchor, p, run, used = _default_run(data, levels, photons)
    x, share, bound = run.x, 1 - run.theta[-1].to(p), _radius(p)
    if (trust := trusted_share(data, lambda rest: _pair(rest, levels))) is not None:
        x, share = torch.lerp(p, x, column(trust, p)), trust * share

    if solver != "schedule" or denoiser is not compact or iterations not in (None, own_steps):
        used = {}
        if operator is None:
            slices = Slices(p)
            operator, used = default_operator(
                solver, denoiser, slices.data(data), slices.repeat(levels), iterations, photons
            )
            wrap: Callable[[Map], Map] = slices.on_volumes
        else:
            wrap = unit.around
        referee = Referee(p, x, stop_early=iterations is None and solver != "schedule")
        if isinstance(operator, Schedule):
            steps = operator.steps
        else:  # a schedule's early steps stray far on purpose; any other black box is kept closer
            steps, bound = iterations or MOST_ITERATIONS, bound.minimum(LEASH * norm(x - p)).clamp(min=1e-6)
        run = iterate(_wrapped(operator, wrap), p, steps, p=p, anchor=anchor, radius=bound, watch=referee)
        x, share = referee.verdict()
        x = p + (x - p) * (bound / norm(x - p)).clamp(max=1)  # ADMM's loop bounds its state, not its image
        share = share * (1 - run.theta.mean(0).to(p))

    if measurement.clipped is not None and isinstance(data, CroppedData):
        x, p = (with_lights(image, data, measurement.clipped, measurement.ceiling) for image in (x, p))
        x = p + (x - p) * (bound / norm(x - p)).clamp(max=1)
    settings = {
        "solver": solver,
        **used,
        "anchor_sigma": anchor.sigma[0].item(),
        "anchor_rho": anchor.rho[0].item(),
    }
    result = Restoration(x, p, run.eta, run.theta, share, bound.flatten(), levels, len(run.eta), settings)
    return _in_unit(result, unit)
