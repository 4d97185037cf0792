"""From what a Python caller has, a y, a physics and perhaps a level and a mask, to a Measurement."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from costa.errors import CostaError
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.measurement.stated_noise import stated_outliers, stated_variance
from costa.measurement.unit import Levels, as_levels
from costa.operators.adapter.dispatch import adapt
from costa.operators.adapter.stacked import Measurements, joined, parts_of
from costa.operators.data_term import DataTerm
from costa.operators.operator import Operator

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics

Noise = Levels | Literal["auto"]


def _mask(y: Tensor, mask: Tensor | None) -> Tensor:
    mask = torch.as_tensor(True if mask is None else mask, device=y.device)
    if mask.dtype != torch.bool and not ((mask == 0) | (mask == 1)).all():
        raise CostaError("mask must be Boolean: True where y was measured")
    try:
        return mask.bool().expand(y.shape)
    except RuntimeError as error:
        raise CostaError(f"a mask of shape {tuple(mask.shape)} does not fit y, {tuple(y.shape)}") from error


def boolean_mask(y: Measurements, mask: Measurements) -> Tensor:
    if isinstance(y, Tensor):
        return _mask(y, mask)  # type: ignore[arg-type]
    if len(mask) != len(y):
        raise CostaError(f"y has {len(y)} parts, so mask must be a list of as many")
    return joined([_mask(*pair) for pair in zip(y, mask, strict=True)])


def _stated(y: Measurements, noise: Any) -> NoiseModel | None:
    if isinstance(noise, str):
        if noise != "auto":
            raise CostaError(f'noise must be a number or "auto", not {noise!r}')
        return None
    if isinstance(y, Tensor) or not isinstance(noise, Sequence):
        return NoiseModel(as_levels(noise, y if isinstance(y, Tensor) else y[0], "noise"))
    if len(noise) != len(y):
        raise CostaError(f"y has {len(y)} parts, so a list of noise levels must have as many")
    return NoiseModel(torch.stack([as_levels(level, y[0], "noise") for level in noise], dim=1))


def _variance(y: Tensor, deviations: Tensor) -> Tensor:
    if not (deviations > 0).all():
        raise CostaError("a noise level for each sample must be positive: mask the samples that were not measured")
    try:
        return deviations.detach().to(y.real).square().expand(y.shape)
    except RuntimeError as error:
        raise CostaError(f"noise of shape {tuple(deviations.shape)} does not fit y, {tuple(y.shape)}") from error


def measurement_of(
    y: Measurements, physics: "LinearPhysics | Operator", noise: Noise, mask: Measurements | None = None
) -> Measurement:
    """Half precision is widened to float32, since no solver's sums fit in it."""
    parts = [part.float() if part.is_floating_point() and part.itemsize < 4 else part for part in parts_of(y)]
    y = parts[0].detach() if isinstance(y, Tensor) else [part.detach() for part in parts]
    data = physics if isinstance(physics, DataTerm) else None
    if data is not None and mask is not None:
        raise CostaError("a mask needs a deepinv physics")
    measured = None if mask is None else boolean_mask(y, mask)
    operator = adapt(physics, y)
    if isinstance(y, Tensor) and isinstance(noise, Tensor) and noise.ndim > 1 and noise[0].numel() > 1:
        return Measurement(y, operator, None, measured, data=data, variance=_variance(y, noise))
    m = Measurement(joined(y), operator, _stated(y, noise), measured, data=data)
    if m.noise is not None or not isinstance(y, Tensor) or (model := getattr(physics, "noise_model", None)) is None:
        return m
    if (outliers := stated_outliers(model, y)) is not None:
        return replace(m, measured=~outliers if measured is None else measured & ~outliers)
    return replace(m, variance=stated_variance(model, y, operator.domain == "image"))
