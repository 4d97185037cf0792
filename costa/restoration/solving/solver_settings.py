"""Solver settings that follow from the noise level and the physics."""

from typing import Any, get_args

from torch import Tensor

from costa.errors import CostaError
from costa.linalg import Map
from costa.measurement.noise_model import NoiseModel
from costa.operators.convolution.operator import no_blur
from costa.operators.data_term import NOISE_FLOOR, DataTerm
from costa.solvers.operators import Denoise, Solver, SolverName
from costa.solvers.schedule import START_TOLERANCE, Schedule
from costa.stabilizer.anchor import Anchor

SOLVERS = ("schedule", "counted", "rl", *get_args(SolverName))


def choose_solver(name: str | None, denoiser: Denoise) -> str:
    if name is not None and name not in SOLVERS:
        raise CostaError(f"unknown solver {name!r}: choose from {', '.join(SOLVERS)}")
    # A schedule of falling σ means nothing to a denoiser that ignores σ.
    return name or ("schedule" if getattr(denoiser, "takes_sigma", True) else "pgd")


def as_trained(data: DataTerm, noise: Tensor) -> DataTerm:
    """The schedule learned missing pixels as holes in a blurred picture, so it is shown them as that."""
    if data.picked is None:
        return data
    seen = data.picked.expand_as(data.y)
    return no_blur(data.y).data_term(data.y, None if seen.all() else seen, noise)


def start_of(anchor: Anchor, data: DataTerm, trial: bool = False) -> Tensor:
    """The anchor's p, as nearly as the network's schedule needs it."""
    if data.is_rough:  # each step needs conjugate gradients, and these counts keep the calls of A within 400
        return anchor.near_fixed_point(START_TOLERANCE, 12 if trial else 24 if data.is_projection else 17)
    return anchor.fixed_point(START_TOLERANCE)


def default_operator(
    name: Any, denoiser: Denoise, data: DataTerm, noise: Tensor, iterations: int | None, photons: NoiseModel | None
) -> tuple[Map, dict[str, Any]]:
    """T, and its settings for the first image. They weigh the prior as σ²/(ρ·noise²) = ½."""
    if name == "schedule":
        schedule = Schedule(denoiser, as_trained(data, noise), noise, iterations, photons)
        return schedule, {"sigma": schedule.sigma[0].tolist(), "rho": schedule.rho[0].tolist()}
    lipschitz = data.lipschitz.max().item()
    level = (noise / data.lipschitz.sqrt()).clamp(min=NOISE_FLOOR)
    sigma = (level if name == "pgd" else 2 * level).clamp(max=1)
    used: dict[str, Any] = {
        "pgd": {"gamma": 1.9 / lipschitz},
        "red": {"gamma": 1.6 / lipschitz, "lam": lipschitz / 8},
    }.get(name, {"rho": 8 / lipschitz})
    if name == "red" and data.is_projection:
        # Only the denoiser fills what A drops, so it needs more weight.
        sigma, used = level.clamp(0.02, 1), {"gamma": 1 / lipschitz, "lam": lipschitz / 2}
    operator = Solver(name, **used).operator(lambda x, _: denoiser(x, sigma), data, 0)
    return operator, {"sigma": sigma[0].item(), **used}
