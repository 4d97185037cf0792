"""DEAL: deep attentive least squares (Pourya, Kobler, Unser and Neumayer, 2025)."""

from pathlib import Path

import torch
from deepinv import models
from deepinv.optim.linear import conjugate_gradient
from deepinv.physics import LinearPhysics
from torch import Tensor

from costa.denoisers.third_party.black_box import check_channels, merge_channels, split_channels
from costa.denoisers.third_party.state_dicts import State, fill, load_network

_URL = "https://raw.githubusercontent.com/mehrsapo/DEAL/main/trained_models/deal_{}.pth"
_SIGMA = 15.0  # The model's noise level, out of 255, that its authors keep for every problem.


class DEAL(models.Reconstructor):
    """Repeat x⁺ = argmin ½‖A u − y‖² + (λ/2) ‖M(x) W u‖², with the mask M and filters W of `network`.

    This is the iteration of deepinv's DEAL, whose own loop takes one image of the network's channels and
    starts from Aᵀy. λ (`lam`) defaults to 0.1 + 0.035 (255 noise)², as in test_super_resolution.py of the
    authors' repository (github.com/mehrsapo/DEAL, commit d3432f5).
    """

    def __init__(self, network: models.DEAL, lam: float | None = None) -> None:
        super().__init__()
        self.network = network.model
        self.lam = lam
        with torch.no_grad():
            self.network.W1.spectral_norm()

    @torch.no_grad()
    def forward(self, y: Tensor, physics: LinearPhysics, noise: float, x0: Tensor) -> Tensor:
        network = self.network
        check_channels(network.n, x0.shape[1])
        lam = self.lam or 0.1 + 0.035 * (255 * noise) ** 2
        network.cal_scaling(x0.new_full((1, 1), _SIGMA))

        def normal(u: Tensor) -> Tensor:
            smoothing = network.W1.transpose(attention * network.W1(split_channels(u, network.n)))
            return (physics.A_adjoint(physics.A(u)) + lam * merge_channels(smoothing, u.shape)) / (1 + lam)

        x, b = x0, physics.A_adjoint(y) / (1 + lam)
        for _ in range(network.outer_iter):
            attention = network.cal_mask(split_channels(x, network.n)).square()
            previous, x = x, conjugate_gradient(normal, b, network.inner_iter, tol=1e-6, eps=1e-8, init=x)
            if ((x - previous).flatten(1).norm(dim=1) <= 1e-5 * previous.flatten(1).norm(dim=1)).all():
                break
        return x


def load_deal(
    weights: str | Path | None = None,
    channels: int = 3,
    lam: float | None = None,
    iterations: int = 60,
    inner_iterations: int = 200,
) -> DEAL:
    """DEAL with the authors' checkpoint, or the state dict of deepinv's class."""

    def build(state: State) -> DEAL:
        state = {key.removeprefix("model."): tensor for key, tensor in state.items()}
        colour = state["W1.conv_layers.0.parametrizations.weight.original"].shape[1] == 3
        network = models.DEAL(color=colour, pretrained=None, inner_iter=inner_iterations, outer_iter=iterations)
        fill(network.model, state)
        return DEAL(network, lam)

    return load_network("deal", build, weights, _URL.format("color" if channels == 3 else "gray"))
