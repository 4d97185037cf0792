"""DPIR (Zhang et al., TPAMI 2021)."""

from pathlib import Path

import torch
from deepinv import optim
from deepinv.models import Denoiser, Reconstructor
from deepinv.physics import LinearPhysics
from torch import Tensor

from costa.baselines.objective import MIN_NOISE
from costa.denoisers.third_party.pretrained import load_pretrained


class DPIR(Reconstructor):
    """deepinv's DPIR: eight HQS steps, with σ falling geometrically from 49/255 to the noise level."""

    def __init__(self, denoiser: Denoiser) -> None:
        super().__init__()
        self.denoiser = denoiser

    @torch.no_grad()
    def forward(self, y: Tensor, physics: LinearPhysics, noise: float, x0: Tensor) -> Tensor:
        return optim.DPIR(max(noise, MIN_NOISE), self.denoiser, y.device)(y, physics, init=(x0, x0))


def load_dpir(weights: str | Path | None = None, channels: int = 3) -> DPIR:
    """DPIR around DRUNet."""
    return DPIR(load_pretrained("drunet", weights, channels)).eval()
