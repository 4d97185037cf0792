"""The two halves of an anchor, D and prox, fitted to one measurement. Training differentiates through this."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.contractive.step import DenoisingStep
from costa.linalg import Map
from costa.operators.convolution.canvas import smoothness_weight
from costa.operators.data_term import NOISE_FLOOR, DataTerm
from costa.stabilizer.fixed_point import find_fixed_point
from costa.stabilizer.implicit import recorded_prox

PAPER_RHO = 7.0
DRAFT_STEPS = 6


class Parts(NamedTuple):
    denoise: Map
    prox: Map
    start: Tensor


def default_settings(denoiser: object, data: DataTerm, noise: Tensor) -> tuple[Tensor, Tensor]:
    """σ and ρ for each image: learned ones if the denoiser has them, or else the paper's."""
    if not isinstance(denoiser, ContractiveDenoiser) or denoiser.settings is None:
        return noise / data.amplification, PAPER_RHO / data.amplification.square().to(noise)
    relative = (noise / data.lipschitz.sqrt()).clamp(min=NOISE_FLOOR)
    sigma, rho = denoiser.settings(relative, data.coverage, data.backprojection.shape[1] != 3)
    return sigma.to(noise), rho.to(noise) / data.lipschitz


def tikhonov(data: DataTerm, noise: Tensor) -> Tensor:
    return data.smooth_estimate(smoothness_weight(noise / data.amplification) / data.amplification.square())


def fit_parts(
    denoiser: ContractiveDenoiser,
    data: DataTerm,
    noise: Tensor,
    sigma: Tensor,
    rho: Tensor,
    drafts: int = 1,
    kappa: float | None = None,
    recorded: bool = False,
) -> Parts:
    """A guide sets the thresholds from the Tikhonov solution, and again from each of `drafts` rough solves.

    Gradients pass through the drafts, and through an iterative prox, only if `recorded`.
    """
    smooth = tikhonov(data, noise)
    step, prox = denoiser.prepare(sigma, smooth.shape[1]), recorded_prox(data, rho) if recorded else data.proximal(rho)
    if (local_scale := denoiser.local_scale) is None:
        return Parts(step, prox, smooth)

    def guided(draft: Tensor) -> DenoisingStep:
        # Pulling towards the draft, and not towards 0, adds a constant to S and keeps the image from darkening.
        maps = local_scale(draft, smooth, sigma, rho * data.lipschitz)
        return replace(step, maps=maps, offset=(1 - step.keep) * draft)

    draft = smooth
    with torch.set_grad_enabled(recorded):
        for _ in range(drafts):
            denoise = guided(draft)
            draft = denoise(find_fixed_point(denoise, prox, draft, kappa or denoiser.kappa, 0, DRAFT_STEPS).z)
    return Parts(guided(draft), prox, draft)


def foreign_parts(
    denoiser: Callable[[Tensor, Tensor], Tensor],
    data: DataTerm,
    noise: Tensor,
    sigma: Tensor,
    rho: Tensor,
    recorded: bool = False,
) -> Parts:
    """The same for a user's contraction, of which nothing is known but its κ."""
    prox = recorded_prox(data, rho) if recorded else data.proximal(rho)
    with torch.no_grad():
        return Parts(lambda x: denoiser(x.clone(), sigma), prox, tikhonov(data, noise))
