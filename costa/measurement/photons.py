"""Noise whose variance grows with the signal, over a dark ground at 0."""

from dataclasses import dataclass

import torch
from torch import Tensor

from costa.operators.convolution.canvas import PROX_ITERATIONS, CroppedData
from costa.operators.convolution.circular import filtered
from costa.operators.data_term import column
from costa.operators.iterative.implicit_solve import implicit_solve

# A ground with no noise at all would freeze every pixel that reaches it.
LEAST_DARK = 0.01


@dataclass(frozen=True)
class PhotonNoise:
    """The variance at a signal v is level²·(dark + slope·v). Each is one number, or one for each image."""

    dark: float | Tensor
    slope: float | Tensor

    def relative_variance(self, x: Tensor) -> Tensor:
        return column(self.dark, x).clamp(min=LEAST_DARK) + column(self.slope, x) * x.clamp(min=0)


def typical_signal(smooth: Tensor) -> Tensor:
    """The signal that the average photon of a smoothed image belongs to. The level is the noise there."""
    light = smooth.clamp(min=0)
    return light.square().sum() / light.sum().clamp(min=1e-12)


def photon_prox(data: CroppedData, x: Tensor, spread: Tensor, rho: Tensor) -> Tensor:
    """The z that minimizes ρ‖Az − y‖²/A(spread) + ‖z − x‖²/spread, over the measured pixels.

    With a spread that follows the brightness, light moves to where light is, as in Richardson–Lucy.
    That sharpens stars beyond the kernel's cut-off, and leaves a dark ground without rings.
    """
    blur, seen, rho = data.circular, 1 - data.unseen, column(rho, x)
    with torch.no_grad():
        variance = blur.forward(spread).clamp(min=LEAST_DARK)
        whitening, gain = seen * variance.rsqrt(), blur.gain(rho)

    def covariance(dual: Tensor) -> Tensor:
        return seen * (variance / rho * dual + blur.forward(spread * blur.adjoint(dual)))

    residual = seen * (blur.y - blur.forward(x))
    dual = implicit_solve(covariance, residual, PROX_ITERATIONS, lambda r: whitening * filtered(whitening * r, gain))
    return x + spread * blur.adjoint(seen * dual)
