"""The spectrum of AᵀA from a few products with it, by Lanczos's method."""

from typing import NamedTuple

import torch
from torch import Tensor

from costa.linalg import Map, dot, norm

STEPS = 24
# A new direction this short, relative to ‖A‖², is rounding: every distinct eigenvalue has been found.
EXHAUSTED = 1e-5


class Spectrum(NamedTuple):
    """A quadrature rule for each image: the mean of g over the eigenvalues is near Σ weights·g(nodes)."""

    nodes: Tensor  # (B, k), rising
    weights: Tensor


def lanczos(normal: Map, probe: Tensor, steps: int = STEPS) -> Spectrum:
    """Only two vectors are kept. They lose their orthogonality, which repeats nodes but does not bias the rule."""
    v, previous = probe / norm(probe), torch.zeros_like(probe)
    beta = top = torch.zeros_like(norm(probe))
    alphas, betas = [], []
    for _ in range(steps):
        w = normal(v)
        alpha = dot(w, v)
        w = w - alpha * v - beta * previous
        top = top.maximum(alpha)
        beta = torch.where(norm(w) > EXHAUSTED * top, norm(w), 0)
        alphas.append(alpha.flatten())
        betas.append(beta.flatten())
        if not beta.any():
            break
        v, previous = torch.where(beta > 0, w / beta, 0), v
    diagonal, beside = torch.stack(alphas, dim=1), torch.stack(betas, dim=1)[:, :-1]
    nodes, vectors = torch.linalg.eigh((diagonal.diag_embed() + beside.diag_embed(-1)).double())
    return Spectrum(nodes.clamp(min=0).to(probe), vectors[:, 0].square().to(probe))
