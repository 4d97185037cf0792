"""From what a Python caller has, a y and a deepinv physics, to a Measurement."""

import math

import torch
from deepinv.physics import MRI, Blur, LinearPhysics
from torch import Tensor

from costa.denoisers.noise_level import per_image
from costa.errors import CostaError
from costa.problems.cropped import CroppedData
from costa.problems.data_term import DataTerm, column
from costa.problems.dispatch import data_term, measured_row
from costa.problems.fourier import FourierData, kernel_of
from costa.problems.noise import image_noise, kspace_noise
from costa.problems.photons import PhotonNoise
from costa.restoration.examination import examine
from costa.restoration.measurement import Degradation, Measurement, Unit


def _measured(y: Tensor, mask: Tensor | None) -> Tensor:
    measured = y.isfinite()
    if mask is not None:
        mask = torch.as_tensor(mask, device=y.device)
        if mask.dtype != torch.bool and not ((mask == 0) | (mask == 1)).all():
            raise CostaError("mask must be Boolean: True where y was measured")
        try:
            measured &= mask.bool()
        except RuntimeError as error:
            raise CostaError(f"a mask of shape {tuple(mask.shape)} does not fit y, {tuple(y.shape)}") from error
    if not measured.flatten(1).any(1).all():
        raise CostaError("an image of y has no measured value: all are masked, NaN or infinite")
    return measured


def _masked(physics: LinearPhysics, measured: Tensor) -> LinearPhysics:
    return LinearPhysics(
        A=lambda x, **_: measured * physics.A(x), A_adjoint=lambda y, **_: physics.A_adjoint(measured * y)
    )


def _white_level(y: Tensor, physics: LinearPhysics | DataTerm, measured: Tensor | None) -> Tensor:
    if y.ndim != 4 or min(y.shape[2:]) < 3:
        raise CostaError("the noise cannot be estimated from measurements of this shape: give its level")
    return kspace_noise(y) if isinstance(physics, MRI) else image_noise(y, measured)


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


def describe(
    y: Tensor, physics: LinearPhysics | DataTerm, noise: float | Tensor | str, mask: Tensor | None
) -> Measurement:
    """Its physics is a DataTerm."""
    if isinstance(noise, str) and noise != "auto":
        raise CostaError(f'noise must be a number or "auto", not {noise!r}')
    measured = _measured(y, mask)
    partial = None if measured.all() else measured
    y = y.detach() if partial is None else torch.where(measured, y.detach(), 0)
    data = data_term(physics, y)
    levels = None if isinstance(noise, str) else per_image(noise, data.backprojection, "noise")
    valid = type(physics) is Blur and getattr(physics, "padding", None) == "valid"
    if valid or (isinstance(data, FourierData) and data is not physics):
        row, scale = (data.row, data.scale) if isinstance(data, FourierData) else (measured_row(physics, y), 1)
        parts = _examined(y, row, scale, levels, measured)
        if parts is None:
            levels = _white_level(y, physics, partial) if levels is None else levels
            parts = [
                Measurement(y, data, level[None].cpu(), None if partial is None else seen[None].cpu(), ceiling=math.inf)
                for level, seen in zip(levels, measured, strict=True)
            ]
        return _stacked(parts, y, row, scale, circular=not valid)
    if partial is not None:
        if isinstance(physics, DataTerm):
            raise CostaError("a mask needs a deepinv physics")
        data = data_term(_masked(physics, partial), y)
    if levels is None:
        levels = per_image(_white_level(y, physics, partial).clamp(max=1), data.backprojection, "noise")
    return Measurement(y, data, levels, partial)
