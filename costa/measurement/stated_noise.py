"""What the noise model of a deepinv physics says of each sample of y."""

from typing import Any

import torch
from torch import Tensor

from costa.boxes import box_means
from costa.operators.data_term import column

# Heavier samples would slow the conjugate gradients more than they would help.
MOST_WEIGHT = 2.0


def _expected(y: Tensor, is_image: bool) -> Tensor:
    """Weights that follow each sample's own noise would favour the low ones."""
    known = y.isfinite()
    y = y.where(known, 0)
    if not is_image:
        return y
    return (box_means(y, 5) / box_means(known.to(y), 5)).nan_to_num(y.max().item())


def stated_variance(model: Any, y: Tensor, is_image: bool) -> Tensor | None:
    """Like y. None where one level says it all, or nothing is said."""
    from deepinv import physics as dinv

    if type(model) is dinv.GaussianNoise:
        return (
            model.sigma.to(y.real).square().expand(y.shape) if model.sigma.ndim and model.sigma[0].numel() > 1 else None
        )
    if y.is_complex():
        return None
    if type(model) is dinv.LogPoissonNoise:
        attenuation = column(model.mu, y)
        return (attenuation * _expected(y, is_image)).exp() / (column(model.N0, y) * attenuation**2)
    if type(model) is dinv.GammaNoise:
        return _expected(y, is_image).square() / column(model.l, y)
    if type(model) in (dinv.PoissonNoise, dinv.PoissonGaussianNoise):
        gain = column(model.gain if getattr(model, "normalize", True) else 1.0, y)
        photons = (_expected(y, is_image) / gain).clamp(min=0.25)
        return gain**2 * photons + column(getattr(model, "sigma", 0.0), y) ** 2
    return None


def stated_outliers(model: Any, y: Tensor) -> Tensor | None:
    """The samples that may be salt or pepper, and so tell nothing."""
    from deepinv import physics as dinv

    if type(model) is not dinv.SaltPepperNoise:
        return None
    return torch.logical_or((y == 0) & (column(model.p, y) > 0), (y == 1) & (column(model.s, y) > 0))


def typical_deviation(variance: Tensor) -> Tensor:
    """(B,): the geometric mean, of those that are positive and finite."""
    logarithms = variance.log().flatten(1)
    return (logarithms.where(logarithms.isfinite(), torch.nan).nanmean(1) / 2).exp().nan_to_num(0)


def sample_weights(variance: Tensor, level: Tensor) -> Tensor:
    """They give each sample the noise of this level."""
    return (column(level, variance) * variance.rsqrt()).nan_to_num(0).clamp(max=MOST_WEIGHT)
