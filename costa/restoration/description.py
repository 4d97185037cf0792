"""From what a Python caller has, a y and a deepinv physics, to a Measurement."""

import math
from dataclasses import replace

import torch
from deepinv.physics import Blur, LinearPhysics
from torch import Tensor

from costa.errors import CostaError
from costa.measurement.estimated_noise import estimate_noise
from costa.measurement.photons import PhotonNoise
from costa.measurement.scaled import Noise, scaled_problem, stated
from costa.measurement.unit import above_noise, find_unit, relative_levels
from costa.operators.adapter.dispatch import CONVOLUTIONS, data_term, measured_row
from costa.operators.adapter.stacked import Measurements
from costa.operators.convolution.canvas import CroppedData, bridged
from costa.operators.convolution.circular import FourierData, kernel_of
from costa.operators.data_term import DataTerm, column
from costa.operators.filling import filled
from costa.operators.masked import split_unmeasured
from costa.restoration.examination import examine
from costa.restoration.measurement import Degradation, Measurement, Unit


def _examined(y: Tensor, row: Tensor, scale: int, levels: Tensor | None, measured: Tensor) -> list[Measurement] | None:
    """Each image on its own, as a file would be. None if A is not a plain blur that keeps the brightness."""
    if min(y.shape[2:]) < 8 or not torch.allclose(row.sum((2, 3)), row.new_ones(()), atol=1e-3):
        return None
    noises = [None] * len(y) if levels is None else levels.tolist()
    rows = row.expand(len(y), -1, -1, -1).mean(1).float().cpu()
    return [
        examine(image, Degradation(kernel_of(each), scale, circular=True), noise, seen, stretch=False).measurement
        for image, each, noise, seen in zip(y.float().cpu(), rows, noises, measured.cpu(), strict=True)
    ]


def _stacked(parts: list[Measurement], y: Tensor, row: Tensor, scale: int, circular: bool) -> Measurement:
    def numbers(values: list[float | Tensor]) -> Tensor:
        return column(torch.tensor([float(value) for value in values]), y)

    def masks(found: list[Tensor | None], default: bool) -> Tensor | None:
        if all(mask is None for mask in found):
            return None
        blank = torch.full((1, *y.shape[1:]), default)
        return torch.cat([blank if mask is None else mask for mask in found]).to(y.device)

    unit, photons = Unit(), None
    if any(part.photons for part in parts):
        unit = Unit(numbers([part.unit.offset for part in parts]), numbers([part.unit.span for part in parts]))
        each = [part.photons or PhotonNoise(1.0, 0.0) for part in parts]
        photons, y = PhotonNoise(numbers([n.dark for n in each]), numbers([n.slope for n in each])), unit.inward(y)
    level, measured = torch.cat([part.level for part in parts]).to(y), masks([part.measured for part in parts], True)
    plain = circular and measured is None and photons is None
    data = FourierData(row, scale, y) if plain else CroppedData(row, scale, y, level, measured)
    clipped, ceiling = masks([part.clipped for part in parts], False), numbers([part.ceiling for part in parts])
    return Measurement(y, data, level, measured, photons, clipped, ceiling, unit)


def _despeckled(y: Tensor) -> Tensor:
    """No pixel stands out from all its four neighbours, so a hot one does not set the unit."""
    neighbours = torch.stack([y.abs().roll(step, dim) for step in (-1, 1) for dim in (2, 3)]).amax(0)
    return y.clamp(-neighbours, neighbours)


def _picture(y: Tensor, row: Tensor, scale: int, circular: bool, noise: Noise, seen: Tensor | None) -> Measurement:
    """A blurred or reduced picture gets the examination that a file gets."""
    whole = _despeckled(y if seen is None else filled(y, seen))
    plain = FourierData(row, scale, whole if circular else bridged(whole, *row.shape[2:]))
    unit, levels = find_unit(plain), None
    if (given := stated(noise)) is not None:
        unit = above_noise(unit, given, plain.amplification)
        levels = relative_levels(given, unit, "noise", plain.amplification)
    y, measured = y / column(unit, y), torch.ones_like(y, dtype=torch.bool) if seen is None else seen
    parts = _examined(y, row, scale, levels, measured)
    if parts is None:
        levels = estimate_noise(None, y, plain.amplification, seen) if levels is None else levels
        parts = [
            Measurement(y, plain, level[None].cpu(), None if seen is None else each[None].cpu(), ceiling=math.inf)
            for level, each in zip(levels, measured, strict=True)
        ]
    found, white = _stacked(parts, y, row, scale, circular), column(unit, y)
    return replace(found, unit=Unit(white * found.unit.offset, white * found.unit.span))


def describe(
    y: Measurements, physics: LinearPhysics | DataTerm, noise: Noise, mask: Measurements | None
) -> Measurement:
    """Its physics is a DataTerm."""
    y, measured = split_unmeasured(y, mask)
    if isinstance(physics, DataTerm) and measured is not None:
        raise CostaError("a mask needs a deepinv physics")
    if type(physics) in CONVOLUTIONS:
        data, seen = data_term(physics, y), measured[0] if measured else None
        if isinstance(data, FourierData):
            return _picture(data.y, data.row, data.scale, True, noise, seen)
        if type(physics) is Blur and getattr(physics, "padding", None) == "valid" and data.y.ndim == 4:
            return _picture(data.y, measured_row(physics, data.y), 1, False, noise, seen)
    data, unit, levels = scaled_problem(physics, y, noise, measured)
    return Measurement(data.y, data.rough(), levels, unit=Unit(0.0, column(unit, data.backprojection)))
