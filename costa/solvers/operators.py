"""The black-box operators T, around any denoiser D."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Literal, get_args

import torch
from torch import Tensor

from costa.checks import check_noise_level, check_positive
from costa.errors import CostaError
from costa.linalg import Map
from costa.operators.data_term import DataTerm

Denoise = Callable[[Tensor, float | Tensor], Tensor]
SolverName = Literal["pgd", "hqs", "admm", "red", "ihqs"]


def pgd(denoise: Map, data: DataTerm, gamma: float) -> Map:
    """D(x − γ∇f(x))."""
    return lambda x: denoise(x - gamma * data.gradient(x))


def hqs(denoise: Map, data: DataTerm, rho: float) -> Map:
    """D(prox(x))."""
    prox = data.proximal(rho)
    return lambda x: denoise(prox(x))


def red(denoise: Map, data: DataTerm, gamma: float, lam: float) -> Map:
    """x − γ(∇f(x) + λ(x − D(x)))."""
    return lambda x: x - gamma * (data.gradient(x) + lam * (x - denoise(x)))


class ADMM:
    """½(x + (2D − I)(2 prox(x) − x)). The state x is not an image; prox(x) is."""

    def __init__(self, denoise: Map, data: DataTerm, rho: float) -> None:
        self.denoise, self.image = denoise, data.proximal(rho)

    def __call__(self, x: Tensor) -> Tensor:
        image = self.image(x)
        return x + self.denoise(2 * image - x) - image


def ishikawa(operator: Map, outer: float = 0.3, inner: float = 0.15) -> Map:
    """(1 − α)x + αT((1 − β)x + βT(x)), where at the n-th call α = n^−outer and β = n^−inner."""
    calls = count(1)

    def step(x: Tensor) -> Tensor:
        n = next(calls)
        return torch.lerp(x, operator(torch.lerp(x, operator(x), n**-inner)), n**-outer)

    return step


@dataclass(frozen=True)
class Solver:
    """A PnP solver and its parameters.

    Args:
        name: pgd, hqs, admm, red (RED-GD) or ihqs (the Ishikawa iteration of hqs).
        gamma: The step size of pgd and red.
        rho: The weight of the data term in hqs, admm and ihqs.
        lam: The weight of the denoiser in red.
        sigma: The level that the denoiser is called with; the noise level if not set.
        relaxation: The solver iterates t·D + (1 − t)·I with this t, in place of D.
        exponents: The outer and inner exponents of ihqs.
    """

    name: SolverName = "pgd"
    gamma: float = 1.0
    rho: float = 4.0
    lam: float = 0.5
    sigma: float | None = None
    relaxation: float = 1.0
    exponents: tuple[float, float] = (0.3, 0.15)

    def __post_init__(self) -> None:
        if self.name not in get_args(SolverName):
            raise CostaError(f"unknown solver {self.name!r}; choose from {', '.join(get_args(SolverName))}")
        check_positive(gamma=self.gamma, rho=self.rho, lam=self.lam)
        check_noise_level(self.sigma or 0)
        if not 0 < self.relaxation <= 1:
            raise CostaError(f"relaxation must lie in (0, 1], not {self.relaxation:g}")
        if not all(0 <= exponent <= 1 for exponent in self.exponents):
            raise CostaError(f"exponents must lie in [0, 1], not {self.exponents}")

    def operator(self, denoiser: Denoise, data: DataTerm, noise: float | Tensor) -> Map:
        def denoise(x: Tensor) -> Tensor:
            denoised = denoiser(x, noise if self.sigma is None else self.sigma)
            return denoised if self.relaxation == 1 else torch.lerp(x, denoised, self.relaxation)

        match self.name:
            case "pgd":
                return pgd(denoise, data, self.gamma)
            case "hqs":
                return hqs(denoise, data, self.rho)
            case "admm":
                return ADMM(denoise, data, self.rho)
            case "red":
                return red(denoise, data, self.gamma, self.lam)
            case "ihqs":
                return ishikawa(hqs(denoise, data, self.rho), *self.exponents)
