"""Parallel-beam tomography of small images, as a sparse matrix."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from costa.operators.data_term import DataTerm, OperatorData
from costa.operators.operator import Operator
from costa.simulation.photographs import log_uniform
from costa.simulation.tabulated import SparseProduct

# How widely a pixel falls on the detector, as a standard deviation. Bilinear sampling along rays has about this.
FOOTPRINT = 0.43


def views(side: int, rng: np.random.Generator) -> Tensor:
    """Evenly spread angles, sometimes over a limited range."""
    count = round(log_uniform(rng, 0.2, 1) * side)
    span = math.pi if rng.random() < 0.8 else rng.uniform(1.6, 2.8)
    return span * (torch.arange(count) + (rng.random() < 0.4) * rng.random() * count) / count


class Projector(Operator):
    """From (B, 1, side, side) to (B, views · bins)."""

    def __init__(self, angles: Tensor, side: int) -> None:
        device, bins = angles.device, math.ceil(side * 2**0.5) + 4
        steps = torch.arange(side, device=device) - (side - 1) / 2
        places = (steps[:, None, None] * angles.sin() + steps[:, None] * angles.cos() + (bins - 1) / 2)[..., None]
        nearest = places.round() + torch.arange(-1, 2, device=device)
        weights = (-((nearest - places) / FOOTPRINT).square() / 2).softmax(3)
        columns = nearest.int() + bins * torch.arange(len(angles), dtype=torch.int32, device=device)[:, None]
        starts = 3 * len(angles) * torch.arange(side**2 + 1, dtype=torch.int32, device=device)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            size = side**2, len(angles) * bins
            self.back = torch.sparse_csr_tensor(
                starts, columns.flatten(), weights.flatten(), size, check_invariants=False
            )
            self.side, self.forth = side, self.back.t().to_sparse_csr()

    def forward(self, x: Tensor) -> Tensor:
        return SparseProduct.apply(x.flatten(1), self.forth, self.back)

    def adjoint(self, y: Tensor) -> Tensor:
        return SparseProduct.apply(y, self.back, self.forth).view(-1, 1, self.side, self.side)

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        return OperatorData(self, y, measured)
