"""Solver settings that follow from the noise level and the physics."""

from typing import Any, get_args

from torch import Tensor

from costa.errors import CostaError
from costa.linalg import Map
from costa.problems.data_term import NOISE_FLOOR, DataTerm
from costa.problems.photons import PhotonNoise
from costa.solvers.operators import Denoise, Solver, SolverName
from costa.solvers.schedule import Schedule

SOLVERS = ("schedule", *get_args(SolverName))


def choose_solver(name: str | None, denoiser: Denoise) -> str:
    if name is not None and name not in SOLVERS:
        raise CostaError(f"unknown solver {name!r}: choose from {', '.join(SOLVERS)}")
    # A schedule of falling σ means nothing to a denoiser that ignores σ.
    return name or ("schedule" if getattr(denoiser, "takes_sigma", True) else "pgd")


def default_operator(
    name: Any, denoiser: Denoise, data: DataTerm, noise: Tensor, iterations: int | None, photons: PhotonNoise | None
) -> tuple[Map, dict[str, Any]]:
    """T, and its settings for the first image. They weigh the prior as σ²/(ρ·noise²) = ½."""
    if name == "schedule":
        schedule = Schedule(denoiser, data, noise, iterations, photons)
        return schedule, {"sigma": schedule.sigma[0].tolist(), "rho": schedule.rho[0].tolist()}
    lipschitz = data.lipschitz.max().item()
    level = (noise / data.lipschitz.sqrt()).clamp(min=NOISE_FLOOR)
    sigma = (level if name == "pgd" else 2 * level).clamp(max=1)
    used = {
        "pgd": {"gamma": 1.9 / lipschitz},
        "red": {"gamma": 1.6 / lipschitz, "lam": lipschitz / 8},
    }.get(name, {"rho": 8 / lipschitz})
    if name == "red" and (data.freedom[:, 1] > 0.9 * data.freedom[:, 3]).all():
        # A keeps or drops each component, as in MRI. Only the denoiser fills what is dropped, so it needs more weight.
        sigma, used = level.clamp(0.02, 1), {"gamma": 1 / lipschitz, "lam": lipschitz / 2}
    operator = Solver(name, **used).operator(lambda x, _: denoiser(x, sigma), data, 0)
    return operator, {"sigma": sigma[0].item(), **used}
