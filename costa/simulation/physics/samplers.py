"""Physics that keep some of an image's pixels, or some of its coefficients in another basis."""

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor

from costa.linalg import Map
from costa.operators.data_term import DataTerm, OperatorData, column
from costa.operators.operator import Operator
from costa.simulation import faults
from costa.simulation.photographs import log_uniform


class Sampler(Operator):
    """gains ⊙ (basis · (signs ⊙ x) · basisᵀ), for an orthonormal basis. Without one, it picks pixels."""

    def __init__(self, gains: Tensor, basis: Tensor | None = None, signs: Tensor | float = 1.0) -> None:
        self.gains, self.basis, self.signs = gains, basis, signs
        self.picked = gains > 0 if basis is None else None

    def forward(self, x: Tensor) -> Tensor:
        return self.gains * (x if self.basis is None else self.basis @ (self.signs * x) @ self.basis.T)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.gains * y if self.basis is None else self.signs * (self.basis.T @ (self.gains * y) @ self.basis)

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        return OperatorData(self, y, measured)

    def closed_resolvent(self, rho: float | Tensor) -> Map:
        return lambda v: v - self.adjoint(self.forward(v) / (1 / column(rho, v) + self.gains.square()))


def holes(like: Tensor, rng: np.random.Generator) -> dict[str, Tensor]:
    """The arguments of a Sampler, as all below give them: scattered pixels are missing, or blots, or lines."""
    planes, draw = like if rng.random() < 0.3 else like[:, :1], rng.random()
    if draw < 0.75:
        kept = torch.from_numpy(rng.random(tuple(planes.shape)) > rng.triangular(0.05, 0.5, 0.92))
    elif draw < 0.9:
        field = faults.smoothed(faults.white(planes, rng), log_uniform(rng, 0.7, 4))
        kept = field < field.quantile(rng.uniform(0.6, 0.95))
    else:
        kept = torch.from_numpy(rng.random((like.shape[2], 1)) > rng.uniform(0.1, 0.6)).expand(like.shape[2:])
        kept = kept.T if rng.random() < 0.5 else kept
    return {"gains": kept.expand_as(like).float()}


def mosaic(like: Tensor, rng: np.random.Generator) -> dict[str, Tensor]:
    """Bayer's."""
    colours = torch.tensor([[0, 1], [1, 2]]).rot90(int(rng.integers(4))).repeat(like.shape[2] // 2, like.shape[3] // 2)
    return {"gains": (colours == torch.arange(3).view(3, 1, 1)).expand_as(like).float()}


def projections(like: Tensor, rng: np.random.Generator) -> dict[str, Tensor]:
    """Compressed sensing: by orthonormal rows, or with the singular values of a Gaussian matrix."""
    side, share = like.shape[3], log_uniform(rng, 0.08, 0.6)
    gains = torch.from_numpy(rng.random((side, side)) < share).float()
    if rng.random() < 0.7:
        gains *= share**-0.5 + torch.from_numpy(2 * rng.beta(1.5, 1.5, (side, side)) - 1).float()
    basis = torch.linalg.qr(faults.white(gains, rng)).Q
    return {"gains": gains, "basis": basis, "signs": faults.white(gains, rng).sign()}


def single_pixel(like: Tensor, rng: np.random.Generator) -> dict[str, Tensor]:
    """The coarsest of Hadamard's patterns, in one of the usual orders. The side is a power of two."""
    side, draw = like.shape[3], rng.random()
    basis = torch.from_numpy(hadamard(side)).float() / side**0.5
    basis, steps = basis[(basis.diff() != 0).sum(1).argsort()], torch.arange(1.0, side + 1)
    if draw < 0.4:
        cost = steps[:, None] / side + steps
    elif draw < 0.9:
        cost = (steps[:, None] * steps, steps[:, None] + steps, steps[:, None].maximum(steps))[rng.integers(3)]
    else:
        cost = (steps[:, None] + steps) * torch.from_numpy(rng.random((side, side))).float()
    share = rng.choice((0.125, 0.25, 0.5)) if rng.random() < 0.5 else log_uniform(rng, 0.08, 0.6)
    gains = (cost <= cost.quantile(share)).float()
    return {"gains": gains.T if rng.random() < 0.5 else gains, "basis": basis}
