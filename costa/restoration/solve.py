"""From a Measurement to a Restoration: p, then the default result q, then any other black box."""

import math
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from costa.denoisers.loading import load_denoiser, load_own
from costa.linalg import Map, norm
from costa.problems.cropped import CroppedData
from costa.problems.data_term import DataTerm, column
from costa.restoration.defaults import choose_solver, default_operator
from costa.restoration.lights import with_lights
from costa.restoration.measurement import Measurement, Unit
from costa.restoration.referee import Referee
from costa.solvers.operators import Denoise
from costa.solvers.schedule import START_TOLERANCE, Schedule
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.loop import iterate

# No iterate is farther from p than this, in RMS per sample.
RADIUS = 0.15
# Another black box may go this many times as far from p as the stand-in q did.
LEASH = 2.0
MOST_ITERATIONS = 200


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

    anchor = Anchor(_shipped("anchor", levels.device), data, data.y, noise=levels)
    p = anchor.fixed_point(START_TOLERANCE)
    bound = torch.full_like(norm(p), RADIUS * math.sqrt(p[0].numel()))
    schedule, used = default_operator("schedule", compact, data, levels, None, photons)
    run = iterate(schedule, p, own_steps, p=p, anchor=anchor, radius=bound)
    x, share = run.x, 1 - run.theta[-1].to(p)

    if solver != "schedule" or denoiser is not compact or iterations not in (None, own_steps):
        used = {}
        if operator is None:
            operator, used = default_operator(solver, denoiser, data, levels, iterations, photons)
        else:
            operator = unit.around(operator)
        referee = Referee(p, x, stop_early=iterations is None and solver != "schedule")
        if isinstance(operator, Schedule):
            steps = operator.steps
        else:  # a schedule's early steps stray far on purpose; any other black box is kept closer
            steps, bound = iterations or MOST_ITERATIONS, bound.minimum(LEASH * norm(x - p)).clamp(min=1e-6)
        run = iterate(operator, p, steps, p=p, anchor=anchor, radius=bound, watch=referee)
        x, share = referee.verdict()
        x = p + (x - p) * (bound / norm(x - p)).clamp(max=1)  # ADMM's loop bounds its state, not its image
        share = share * (1 - run.theta.mean(0).to(p))

    if measurement.clipped is not None and isinstance(data, CroppedData):
        x, p = (with_lights(image, data, measurement.clipped, measurement.ceiling) for image in (x, p))
    settings = {
        "solver": solver,
        **used,
        "anchor_sigma": anchor.sigma[0].item(),
        "anchor_rho": anchor.rho[0].item(),
    }
    result = Restoration(x, p, run.eta, run.theta, share, bound.flatten(), levels, len(run.eta), settings)
    return _in_unit(result, unit)
