"""The first stage of the pipeline: which samples count, in what unit, and with what noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from costa.diagnosis.findings import Findings, adopted, contradicts, grain_of, reconciled, same_detector
from costa.diagnosis.level import SMALLEST_WINDOW, needed_level
from costa.diagnosis.level_features import is_unblurred
from costa.diagnosis.photon_limited import choose_restorer, spreads_light, with_detector, without_saturated
from costa.diagnosis.photon_noise import find_photon_noise, passes_texture, stabilized
from costa.diagnosis.unmeasured import (
    without_blank,
    without_defects,
    without_hot_voxels,
    without_missing,
    without_stripes,
)
from costa.errors import CostaError
from costa.measurement.estimated_noise import estimate_noise
from costa.measurement.measurement import Cause, Measurement, RestorerName
from costa.measurement.noise_model import NoiseModel
from costa.measurement.scaled import measured_samples, scaled
from costa.measurement.stated_noise import typical_deviation
from costa.measurement.unit import Extent, Unit, extent_of_picture, find_unit, relative_levels
from costa.operators.convolution.operator import Convolution

# The level of a photon count is raised only for errors that clearly go beyond the photons'.
PHOTON_MARGIN = 1.3
# The least level for a kernel that is wholly uncertain.
KERNEL_ERROR_LEVEL = 0.02
# A greater chance that the level harms gets a warning.
MOST_DOUBT, MOST_DOUBT_UNDER_BLUR = 0.04, 0.1


def picture_blur(m: Measurement) -> Convolution | None:
    """The operator, if y is itself a picture of the scene, only blurred or small. Much more can be told of those."""
    blur = m.operator.convolution
    return blur if blur and m.data is None and blur.kernel.gain else None


def is_photograph(m: Measurement) -> bool:
    """Flat, and large enough to show what is wrong with it."""
    return picture_blur(m) is not None and m.y.ndim == 4 and min(m.y.shape[2:]) >= SMALLEST_WINDOW // 3


def _estimated_noise(m: Measurement, kernel: Tensor, scale: int, shared: Findings | None) -> NoiseModel:
    measured = torch.ones_like(m.y, dtype=torch.bool) if m.measured is None else m.measured
    if not is_photograph(m):
        return NoiseModel(estimate_noise(m.operator, m.y, m.y.new_ones(1), measured))
    most_doubt = MOST_DOUBT if is_unblurred(kernel, scale) else MOST_DOUBT_UNDER_BLUR
    if (not shared or shared.noise.grows) and (photons := find_photon_noise(m.y[0], measured[0])):
        excess, doubt = needed_level(stabilized(m.y[0], photons), kernel, scale, measured[0])
        # Well under 1, what grew with the light was the picture's own fine texture.
        if excess > 1 / PHOTON_MARGIN or not passes_texture(kernel, scale):
            level = photons.level * (excess if excess > PHOTON_MARGIN else 1)
            return replace(photons, level=level, doubtful=doubt > most_doubt)
    if shared and shared.noise.grows:
        return shared.noise.inward(m.unit)
    value, doubt = needed_level(m.y[0], kernel, scale, measured[0])
    return NoiseModel(m.y.new_tensor([value]), doubtful=doubt > most_doubt)


def _in_own_unit(m: Measurement) -> Measurement:
    """The rule reads the user's values, whatever unit they were inspected in."""
    offset, span = float(m.unit.offset), float(m.unit.span)
    low, high, smooth = extent_of_picture(m.y)
    extent = Extent(offset + span * low, offset + span * high, abs(offset) + span * smooth)
    background = offset + span * m.noise.background if m.noise and m.noise.grows else None
    unit = find_unit(extent, span * m.level if m.noise else 0.0, background)
    return m.in_unit(Unit((float(unit.offset) - offset) / span, float(unit.span) / span))


def inspect(m: Measurement, restorer: RestorerName | None = None, shared: Findings | None = None) -> list[Measurement]:
    """A picture must come alone, and is inspected on the CPU. Other measurements may come in a batch.

    The data choose the restorer, unless one is given. Photon-limited data come back channel by channel. `shared` is
    what was found on other parts of the same data.
    """
    blur = picture_blur(m)
    if restorer == RestorerName.PHOTON_LIMITED and not (blur and spreads_light(blur.kernel)):
        raise CostaError("the restorer for photon-limited data needs a blur whose kernel is not negative")
    if blur is None:
        return [scaled(m)]
    measured_samples(m)
    stated, kernel = m.noise, blur.kernel.pattern.cpu()
    on_cpu: dict[str, Any] = {name: value.cpu() for name, value in vars(m).items() if isinstance(value, Tensor)}
    m = replace(m, noise=None, **on_cpu)
    m = without_blank(without_missing(m), kernel, blur.scale)
    m = _in_own_unit(m)  # for now, since a hot pixel may have set it
    if is_photograph(m):
        m = without_defects(m, kernel.to(m.y), blur.scale)
    elif m.y.ndim == 5 and min(m.y.shape[3:]) >= SMALLEST_WINDOW // 3:
        m = without_hot_voxels(m, kernel.to(m.y), blur.scale)
    with_stripes = m  # whose whole numbers tell a picture for display
    if stated is None or stated.level.any():
        m = without_stripes(m, kernel, blur.scale)
    if stated is not None:
        m = _in_own_unit(replace(m, noise=NoiseModel(stated.level.cpu()).inward(m.unit)))
        relative_levels(stated.level, stated.level.new_tensor([float(m.unit.span)]), "noise")
    if shared and shared.same_scene:
        if not contradicts(usable := without_saturated(m) if shared.photon_limited else m, shared):
            return [adopted(usable, shared)]
    elif shared and not same_detector(grain_of(m), shared.grain):
        shared = None
    if (restorer or (shared.restorer if shared else choose_restorer(with_stripes))) == RestorerName.PHOTON_LIMITED:
        parts = [with_detector(m.part(1, channel)) for channel in range(m.y.shape[1])]
    elif m.variance is not None and stated is None:
        parts = [_in_own_unit(replace(m, noise=NoiseModel(typical_deviation(m.variance))))]
    else:
        parts = [replace(m, variance=None) if stated is not None else _with_noise(m, blur, shared)]
    return [reconciled(part, shared) for part in parts] if shared else parts


def _with_noise(m: Measurement, blur: Convolution, shared: Findings | None) -> Measurement:
    kernel = blur.kernel.pattern.cpu()
    m = _in_own_unit(replace(m, noise=(noise := _estimated_noise(m, kernel.to(m.y), blur.scale, shared))))
    assert m.noise is not None
    level = m.level.clamp(0 if noise.grows else blur.kernel.error * KERNEL_ERROR_LEVEL, 1)
    if noise.grows and blur.border != "circular":  # the photons' data step needs a canvas
        m = replace(m, operator=blur.crop(blur.samples))
    return replace(m, noise=replace(m.noise, level=level, estimated=True))  # type: ignore[type-var]


def left_out_notes(left_out: Mapping[Cause, int] | Mapping[str, int]) -> list[str]:
    found = [f"{count:,} {cause}" for cause, count in left_out.items() if cause != Cause.MASKED]
    return ["pixels left out as not measured: " + ", ".join(found)] if found else []


def stripe_notes(m: Measurement) -> list[str]:
    along = dict.fromkeys("rows" if offsets.shape[-1] == 1 else "columns" for offsets in m.stripes)
    return [f"stripes along the {' and the '.join(along)} were taken out"] if along else []
