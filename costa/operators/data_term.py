"""f(x) = ½‖Ax − y‖², for any linear operator."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.linalg import Map, conjugate_gradient, norm, unmixed
from costa.operators.iterative.spectrum import Spectrum, lanczos
from costa.operators.iterative.warm_prox import WarmProx
from costa.operators.mtf import band_gains
from costa.operators.operator import Operator

if TYPE_CHECKING:
    from costa.operators.convolution.circular import FourierData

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


class DataTerm(Operator):
    """An operator that holds its y."""

    y: Tensor
    seen: Tensor | None = None  # not 0 where y was measured; None if all of it was
    is_rough = False
    # Rolling x by this much puts the seam of its canvas outside the picture.
    seam = (0, 0)
    # For each axis, the places on the canvas that `image` gives. Empty if x is the image.
    window: Sequence[range] = ()

    @property
    def canvas(self) -> "tuple[FourierData, Tensor] | None":
        """The circular blur that this one is a part of, if there is one; and 1 at those of its samples that count."""
        return None

    @property
    def unreached(self) -> Tensor | None:
        """For each pixel of x, about the share of its flux that falls on no measured pixel, if x lies on a canvas."""
        return None

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> "DataTerm":
        return self if y is self.y and measured is None else OperatorData(self, y, measured)

    @abstractmethod
    def resolvent(self, rho: float | Tensor) -> Map:
        """v ↦ (I + ρAᵀA)⁻¹v."""

    def proximal(self, rho: float | Tensor) -> Map:
        """The prox of ρf."""
        resolvent = self.resolvent(rho)
        offset = resolvent(column(rho, self.backprojection) * self.backprojection)
        return lambda x: resolvent(x) + offset

    def image(self, x: Tensor) -> Tensor:
        """The operator's image, from an x that may lie on a larger canvas."""
        return x

    def gradient(self, x: Tensor) -> Tensor:
        return self.adjoint(self.forward(x) - self.y)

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

    @cached_property
    def mtf(self) -> Tensor:
        """(B, bands): the gain of AᵀA/‖A‖² on each direction and fineness of detail."""
        return band_gains(self._probe, self.normal(self._probe) / column(self.lipschitz, self._probe))

    @property
    def is_projection(self) -> bool:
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
        steps = ROUGH_SMOOTHING // 5 if self.is_projection else ROUGH_SMOOTHING
        residual = weight * self.backprojection - matrix(weight)(x)
        return x + conjugate_gradient(matrix(weight), residual, steps, 1e-2)


def _laplacian(x: Tensor) -> Tensor:
    result = (4 + SCREENING) * x - x.roll(1, -2) - x.roll(-1, -2) - x.roll(1, -1) - x.roll(-1, -1)
    # The first and last slices of a volume are not neighbours.
    return result - pad(x.diff(dim=2), (0, 0, 0, 0, 1, 1)).diff(dim=2) if x.ndim == 5 else result


class OperatorData(DataTerm):
    """For any operator. Where it has no formula for the resolvent, conjugate gradients stand in."""

    def __init__(self, operator: Operator, y: Tensor, measured: Tensor | None = None) -> None:
        self.operator, self.seen, self.is_blur, self.weights = operator, measured, operator.is_blur, operator.weights
        self.is_in_phase = operator.is_in_phase
        self.picked = operator.picked if operator.picked is None or measured is None else operator.picked & measured
        self.y = y if measured is None else torch.where(measured, y, 0)

    def forward(self, x: Tensor) -> Tensor:
        y = unmixed(self.operator.forward)(x)
        return y if self.seen is None else self.seen * y

    def adjoint(self, y: Tensor) -> Tensor:
        return unmixed(self.operator.adjoint)(y if self.seen is None else self.seen * y)

    def normal(self, x: Tensor) -> Tensor:
        return unmixed(self.operator.normal)(x) if self.seen is None else super().normal(x)

    def rough(self) -> Self:
        if self.is_rough or self.has_formula:
            return self
        other = copy(self)
        other.lipschitz, other.coverage = self.lipschitz, self.coverage
        other.is_rough = True
        return other

    @cached_property
    def has_formula(self) -> bool:
        """Whether the operator's formula is right. A subclass may have changed A, or V may not be orthonormal."""
        rho, v = 1 / column(self.lipschitz, self._probe), self._probe
        try:
            if self.seen is not None or (resolvent := self.operator.closed_resolvent(rho)) is None:
                return False
            z = unmixed(resolvent)(v)
            return bool((norm(z + rho * self.normal(z) - v) < 1e-4 * norm(v)).all())
        except (RuntimeError, TypeError, ValueError):
            return False

    def resolvent(self, rho: float | Tensor) -> Map:
        formula = self.operator.closed_resolvent(rho) if self.has_formula else None
        return unmixed(formula) if formula else self._by_iteration(rho, self.normal, 0.0)

    def proximal(self, rho: float | Tensor) -> Map:
        return (
            super().proximal(rho) if self.has_formula else self._by_iteration(rho, self.gradient, self.backprojection)
        )

    def _by_iteration(self, rho: float | Tensor, gradient: Map, backprojection: Tensor | float) -> Map:
        rhos = column(rho, self.backprojection)
        # Enough for conjugate gradients to reach float32 accuracy at this condition number.
        steps = min(1000, 10 + 8 * math.ceil(math.sqrt((rhos.flatten() * self.lipschitz).max())))
        # Where the spectrum is wide, a small residual can hide a large error in the weak components.
        rough = (0.015 if self.is_projection else 0.004) if self.is_rough else None
        return WarmProx(self.normal, gradient, rhos, backprojection, steps, rough)
