"""The data step for noise whose variance grows with the signal."""

import torch
from torch import Tensor

from costa.measurement.noise_model import LEAST_DARK
from costa.operators.convolution.canvas import PROX_ITERATIONS
from costa.operators.convolution.circular import FourierData, filtered
from costa.operators.data_term import column
from costa.operators.iterative.implicit_solve import implicit_solve


def photon_prox(blur: FourierData, seen: Tensor, x: Tensor, spread: Tensor, rho: Tensor) -> Tensor:
    """The z that minimizes ρ‖Az − y‖²/A(spread) + ‖z − x‖²/spread, over the measured pixels.

    With a spread that follows the brightness, light moves to where light is, as in Richardson–Lucy.
    That sharpens stars beyond the kernel's cut-off, and leaves a dark background without rings.
    """
    rho = column(rho, x)
    with torch.no_grad():
        variance = blur.forward(spread).clamp(min=LEAST_DARK)
        whitening, gain = seen * variance.rsqrt(), blur.gain(rho)

    def covariance(dual: Tensor) -> Tensor:
        return seen * (variance / rho * dual + blur.forward(spread * blur.adjoint(dual)))

    residual = seen * (blur.y - blur.forward(x))
    dual = implicit_solve(covariance, residual, PROX_ITERATIONS, lambda r: whitening * filtered(whitening * r, gain))
    return x + spread * blur.adjoint(seen * dual)
