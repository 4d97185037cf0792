"""The test that a physics' A_adjoint is the adjoint of its A."""

import warnings

import torch
from torch import Tensor

from costa.errors import CostaError
from costa.operators.data_term import PROBE_SEED, DataTerm

# Relative errors in the Frobenius norm. Backprojectors that interpolate, as in tomography, fall between the two.
INEXACT, FALSE = 0.02, 0.2
_REMEDY = "Mend it, or let deepinv derive it with LinearPhysics(A=…, img_size=…)"


def _inner(a: Tensor, b: Tensor) -> float:
    return (a.conj() * b).real.sum(dtype=torch.float64).item()


def check_adjoint(data: DataTerm) -> None:
    """With B for A_adjoint, ⟨x, BAx⟩/‖Ax‖² and ⟨w, ABw⟩/‖Bw‖² are both 1 only if B = Aᵀ.

    For white x and w, their product is the squared cosine between B and Aᵀ. The usual test, with one pair of
    independent vectors, gives a single noisy sample of the error, and can miss it.
    """
    generator = torch.Generator().manual_seed(PROBE_SEED)
    x, w = (torch.randn(like.shape, generator=generator).to(like) for like in (data.backprojection, data.y))
    measured, image = data.forward(x), data.adjoint(w)
    if measured.shape != w.shape:
        raise CostaError(f"y is shaped {tuple(w.shape)}, but the physics measures {tuple(measured.shape)}")
    energies = _inner(measured, measured), _inner(image, image)
    if not any(energies):  # nothing is measured, which is consistent
        return
    if not all(0 < energy < torch.inf for energy in energies):
        raise CostaError("the physics' A or A_adjoint gives zeros, NaN or infinite values for a random input")
    there = _inner(x, data.adjoint(measured)) / energies[0]
    back = _inner(w, data.forward(image)) / energies[1]
    turned = max(1 - there * back, 0) ** 0.5
    error = max(turned, abs(there - 1), abs(back - 1))
    if error > FALSE:
        fault = f"is {there:.3g} times the adjoint of A" if turned < INEXACT else "is not the adjoint of A"
        raise CostaError(f"the physics' A_adjoint {fault}: it is off by {error:.0%}. {_REMEDY}")
    if error > INEXACT:
        warnings.warn(
            f"the physics' A_adjoint is {error:.0%} off the adjoint of A, so the result may suffer. {_REMEDY}",
            stacklevel=2,
        )
