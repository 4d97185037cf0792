"""Solver settings that follow from the noise level and the physics."""

from typing import Any, get_args

import torch
from deepinv.physics import Demosaicing, Denoising, Inpainting
from torch import Tensor

from costa.errors import CostaError
from costa.linalg import Map
from costa.measurement.photons import PhotonNoise
from costa.operators.convolution.canvas import CroppedData
from costa.operators.convolution.circular import FourierData, first_row
from costa.operators.data_term import NOISE_FLOOR, DataTerm, PhysicsData
from costa.operators.masked import MaskedData
from costa.solvers.operators import Denoise, Solver, SolverName
from costa.solvers.schedule import Schedule

SOLVERS = ("schedule", *get_args(SolverName))


def choose_solver(name: str | None, denoiser: Denoise) -> str:
    if name is not None and name not in SOLVERS:
        raise CostaError(f"unknown solver {name!r}: choose from {', '.join(SOLVERS)}")
    # A schedule of falling σ means nothing to a denoiser that ignores σ.
    return name or ("schedule" if getattr(denoiser, "takes_sigma", True) else "pgd")


def _measured_pixels(data: DataTerm) -> Tensor | None:
    """Which pixels y holds, if A does nothing but pick some."""
    if isinstance(data, MaskedData):
        seen = _measured_pixels(data.whole)
        return None if seen is None else seen & data.seen
    if not isinstance(data, PhysicsData) or type(data.physics) not in (Demosaicing, Denoising, Inpainting):
        return None
    mask = torch.as_tensor(data.physics.mask, device=data.y.device).expand_as(data.y)
    return mask == 1 if ((mask == 0) | (mask == 1)).all() else None


def _as_trained(data: DataTerm, noise: Tensor) -> DataTerm:
    """The schedule learned missing pixels as holes in a blurred picture, so it is shown them as that."""
    if (seen := _measured_pixels(data)) is None:
        return data
    row = first_row(data.y.new_ones(1, 1, 1, 1), *data.y.shape[2:])
    return FourierData(row, 1, data.y) if seen.all() else CroppedData(row, 1, data.y, noise, seen)


def default_operator(
    name: Any, denoiser: Denoise, data: DataTerm, noise: Tensor, iterations: int | None, photons: PhotonNoise | None
) -> tuple[Map, dict[str, Any]]:
    """T, and its settings for the first image. They weigh the prior as σ²/(ρ·noise²) = ½."""
    if name == "schedule":
        schedule = Schedule(denoiser, _as_trained(data, noise), noise, iterations, photons)
        return schedule, {"sigma": schedule.sigma[0].tolist(), "rho": schedule.rho[0].tolist()}
    lipschitz = data.lipschitz.max().item()
    level = (noise / data.lipschitz.sqrt()).clamp(min=NOISE_FLOOR)
    sigma = (level if name == "pgd" else 2 * level).clamp(max=1)
    used: dict[str, Any] = {
        "pgd": {"gamma": 1.9 / lipschitz},
        "red": {"gamma": 1.6 / lipschitz, "lam": lipschitz / 8},
    }.get(name, {"rho": 8 / lipschitz})
    if name == "red" and data.is_all_or_nothing:
        # Only the denoiser fills what A drops, so it needs more weight.
        sigma, used = level.clamp(0.02, 1), {"gamma": 1 / lipschitz, "lam": lipschitz / 2}
    operator = Solver(name, **used).operator(lambda x, _: denoiser(x, sigma), data, 0)
    return operator, {"sigma": sigma[0].item(), **used}
