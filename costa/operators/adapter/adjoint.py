"""The test that a physics' A_adjoint is the adjoint of its A."""

import warnings

import torch
from torch import Tensor

from costa.errors import CostaError
from costa.operators.data_term import PROBE_SEED
from costa.operators.operator import Operator

# Relative errors in the Frobenius norm. Backprojectors that interpolate, as in tomography, fall between the two.
INEXACT, FALSE = 0.02, 0.2


def probe(like: Tensor, draw: int = 0) -> Tensor:
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(PROBE_SEED + draw)).to(like)


def _inner(a: Tensor, b: Tensor) -> float:
    return (a.conj() * b).real.sum(dtype=torch.float64).item()


def adjoint_error(operator: Operator, image: Tensor, y: Tensor) -> tuple[float, float | None]:
    """The relative error, and the factor by which the adjoint is too large if that is all that is wrong with it.

    With B for A_adjoint, ⟨x, BAx⟩/‖Ax‖² and ⟨w, ABw⟩/‖Bw‖² are both 1 only if B = Aᵀ. For white x and w, their product
    is the squared cosine between B and Aᵀ. The usual test, with one pair of independent vectors, gives a single noisy
    sample of the error, and can miss it.
    """
    x, w = probe(image), probe(y, 1)
    measured, image = operator.forward(x), operator.adjoint(w)
    if measured.shape != w.shape:
        raise CostaError(f"y is shaped {tuple(w.shape)}, but the physics measures {tuple(measured.shape)}")
    energies = _inner(measured, measured), _inner(image, image)
    if not any(energies):  # nothing is measured, which is consistent
        return 0.0, None
    if not all(0 < energy < torch.inf for energy in energies):
        raise CostaError("the physics' A or A_adjoint gives zeros, NaN or infinite values for a random input")
    there = _inner(x, operator.adjoint(measured)) / energies[0]
    back = _inner(w, operator.forward(image)) / energies[1]
    turned = max(1 - there * back, 0) ** 0.5
    return max(turned, abs(there - 1), abs(back - 1)), there if turned < INEXACT else None


def report_adjoint(error: float, factor: float | None) -> None:
    remedy = "Correct it, or let deepinv derive it with LinearPhysics(A=…, img_size=…)"
    if error > FALSE:
        fault = "is not the adjoint of A" if factor is None else f"is {factor:.3g} times the adjoint of A"
        raise CostaError(f"the physics' A_adjoint {fault}: it is off by {error:.0%}. {remedy}")
    if error > INEXACT:
        message = f"the physics' A_adjoint is {error:.0%} off the adjoint of A, so the result may suffer. {remedy}"
        warnings.warn(message, stacklevel=2)
