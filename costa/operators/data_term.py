"""f(x) = ½‖Ax − y‖², for any deepinv linear physics."""

import math
from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import Self

import torch
from deepinv.physics import DecomposablePhysics, LinearPhysics
from torch import Tensor
from torch.nn.functional import pad

from costa.linalg import Map, conjugate_gradient, norm
from costa.operators.iterative.spectrum import Spectrum, lanczos
from costa.operators.iterative.warm_prox import WarmProx

# Eigenvalues of AᵀA, relative to the largest, at which `coverage` counts.
LEVELS = (3e-1, 3e-2, 3e-3, 3e-4)
# Keeps the smoothness prior invertible on flat images.
SCREENING = 1e-5
# Settings treat less noise as this much; rounding to 8 bits alone gives 0.0011.
NOISE_FLOOR = 0.002
# Of decimation by 32, and of random projections down to one sample in fifty.
USUAL_NORMS = (1 / 32, 8.0)
SMOOTHING_STEPS, ROUGH_SMOOTHING = 100, 28
# The most that weight·‖A‖² may be for so few steps to fill in what A does not see.
MILD_WEIGHT = 20.0
# Not a seed that people choose: the probe would then be a row of their random physics.
PROBE_SEED = 0x5EED_C057A


def column(value: float | Tensor, like: Tensor) -> Tensor:
    """A number, or one per image, shaped to broadcast against a batch."""
    return torch.as_tensor(value, dtype=like.real.dtype, device=like.device).reshape(-1, *[1] * (like.ndim - 1))


class DataTerm(ABC):
    y: Tensor
    is_rough = False

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def resolvent(self, rho: float | Tensor) -> Map:
        """v ↦ (I + ρAᵀA)⁻¹v."""

    def proximal(self, rho: float | Tensor) -> Map:
        """The prox of ρf."""
        solve = self.resolvent(rho)
        offset = solve(column(rho, self.backprojection) * self.backprojection)
        return lambda x: solve(x) + offset

    def gradient(self, x: Tensor) -> Tensor:
        return self.adjoint(self.forward(x) - self.y)

    def normal(self, x: Tensor) -> Tensor:
        return self.adjoint(self.forward(x))

    def divided(self, unit: Tensor) -> Self:
        """The same physics, with each image's y divided by its `unit`. Not for terms that keep more of y than y."""
        other = copy(self)
        other.y, other.backprojection = (each / column(unit, each) for each in (self.y, self.backprojection))
        other.lipschitz, other.coverage = self.lipschitz, self.coverage
        return other

    def rough(self) -> "DataTerm":
        """The same problem with solves that stop early, where they are iterative. A repeated prox refines its last."""
        return self

    def for_anchor(self) -> "DataTerm":
        """The same problem, or a close one whose prox is exact and cheap."""
        return self

    @cached_property
    def backprojection(self) -> Tensor:
        return self.adjoint(self.y)

    @cached_property
    def _probe(self) -> Tensor:
        like = self.backprojection
        return (
            torch.randn(like.shape[1:], generator=torch.Generator().manual_seed(PROBE_SEED))
            .to(like)
            .expand_as(like)
            .clone()
        )

    @cached_property
    def _spectrum(self) -> Spectrum:
        return lanczos(self.normal, self._probe)

    @cached_property
    def lipschitz(self) -> Tensor:
        """‖A‖² for each image, shaped (B,)."""
        return self._spectrum.nodes[:, -1].clamp(min=1e-30)

    @cached_property
    def coverage(self) -> Tensor:
        """(B, 4): the mean of λ/(λ + level) over the eigenvalues of AᵀA/‖A‖², or how much of the image y sees."""
        relative, weights = self._spectrum.nodes / self.lipschitz[:, None], self._spectrum.weights
        return torch.stack([(weights * relative / (relative + level)).sum(1) for level in LEVELS], dim=1)

    @property
    def is_all_or_nothing(self) -> bool:
        """Whether A keeps or drops each component, as MRI does, where a blur weakens them by degrees."""
        return bool((self.coverage[:, 1] > 0.85 * self.coverage[:, 3]).all())

    @property
    def amplification(self) -> Tensor:
        """(B,): ‖A‖ where it puts y in another unit than x, as the sums along rays of a sinogram do; otherwise 1."""
        size = self.lipschitz.sqrt()
        return torch.where((size > USUAL_NORMS[1]) | (size < USUAL_NORMS[0]) & (size > 1e-12), size, 1)

    def smooth_estimate(self, weight: Tensor) -> Tensor:
        """The Tikhonov solution: the minimizer of weight·‖Ax − y‖² + ‖∇x‖²."""
        weight = column(weight, self.backprojection)

        def matrix(weight: Tensor) -> Map:
            return lambda x: weight * self.normal(x) + _laplacian(x)

        if not self.is_rough:
            return conjugate_gradient(matrix(weight), weight * self.backprojection, SMOOTHING_STEPS, 1e-5)
        mild = weight.minimum(MILD_WEIGHT / column(self.lipschitz, weight))
        x = conjugate_gradient(matrix(mild), mild * self.backprojection, ROUGH_SMOOTHING, 1e-5)
        steps = ROUGH_SMOOTHING // 5 if self.is_all_or_nothing else ROUGH_SMOOTHING
        residual = weight * self.backprojection - matrix(weight)(x)
        return x + conjugate_gradient(matrix(weight), residual, steps, 1e-2)


def _laplacian(x: Tensor) -> Tensor:
    result = (4 + SCREENING) * x - x.roll(1, -2) - x.roll(-1, -2) - x.roll(1, -1) - x.roll(-1, -1)
    # The first and last slices of a volume are not neighbours.
    return result - pad(x.diff(dim=2), (0, 0, 0, 0, 1, 1)).diff(dim=2) if x.ndim == 5 else result


class IterativeData(DataTerm):
    """Needs only `y`, `forward` and `adjoint`. The rest comes from conjugate gradients."""

    def rough(self) -> Self:
        if self.is_rough:
            return self
        other = copy(self)
        other.lipschitz, other.coverage = self.lipschitz, self.coverage
        other.is_rough = True
        return other

    def resolvent(self, rho: float | Tensor) -> Map:
        return self._solver(rho, 0.0)

    def proximal(self, rho: float | Tensor) -> Map:
        return self._solver(rho, self.backprojection)

    def _solver(self, rho: float | Tensor, backprojection: Tensor | float) -> Map:
        rhos = column(rho, self.backprojection)
        # Enough for conjugate gradients to reach float32 accuracy at this condition number.
        steps = min(1000, 10 + 8 * math.ceil(math.sqrt((rhos.flatten() * self.lipschitz).max())))
        # Where the spectrum is wide, a small residual can hide a large error in the weak components.
        rough = (0.015 if self.is_all_or_nothing else 0.004) if self.is_rough else None
        return WarmProx(self.normal, rhos, backprojection, steps, rough)


class PhysicsData(IterativeData):
    def __init__(self, physics: LinearPhysics, y: Tensor) -> None:
        self.physics, self.y = physics, y

    def forward(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y)

    def rough(self) -> Self:
        return self if self.decomposes else super().rough()

    @cached_property
    def decomposes(self) -> bool:
        """Whether the physics' SVD gives the resolvent. A subclass may have changed A, or V may not be orthonormal."""
        if not isinstance(self.physics, DecomposablePhysics):
            return False
        rho, v = 1 / column(self.lipschitz, self._probe), self._probe
        try:
            z = self._by_svd(rho)(v)
            return bool((norm(z + rho * self.normal(z) - v) < 1e-4 * norm(v)).all())
        except (RuntimeError, TypeError, ValueError):
            return False

    def _by_svd(self, rho: float | Tensor) -> Map:
        power = torch.as_tensor(self.physics.mask).abs().square()

        def solve(v: Tensor) -> Tensor:
            spectrum = self.physics.V_adjoint(v)
            seen = column(rho, spectrum) * power
            return v - self.physics.V(spectrum * (seen / (1 + seen)))

        return solve

    def _solver(self, rho: float | Tensor, backprojection: Tensor | float) -> Map:
        if not self.decomposes:
            return super()._solver(rho, backprojection)
        solve, rhos = self._by_svd(rho), column(rho, self.backprojection)
        offset = solve(rhos * backprojection) if isinstance(backprojection, Tensor) else 0
        return lambda v: solve(v) + offset
