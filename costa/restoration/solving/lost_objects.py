"""Objects that the input shows clearly, and that are still in the residual: the result lacks them."""

import math

import torch
from torch import Tensor

from costa.boxes import box_maxima
from costa.measurement.white_noise import MEDIAN_DEVIATION

# In deviations of the filtered residual. Noise reaches this once in 10⁹ voxels.
SIGNIFICANT = 6.0
# The share of an object that must remain. Every bright star leaves a little, as no PSF is exact.
REMAINING = 0.5
MOST_OBJECTS = 3
# They keep the first plane from the last in the FFT.
EMPTY_PLANES = 4


def _matched_filters(psf: Tensor, shape: tuple[int, ...], scale: int) -> tuple[Tensor, Tensor]:
    """The spectra of a Gaussian as wide as the PSF's core; and of that less one twice as wide along the planes."""
    core, exponents = psf > psf.max() / 2, []
    for dim, (length, step) in enumerate(zip(shape, (1, scale, scale), strict=True)):
        extent = core.movedim(dim, 0).flatten(1).any(1).sum()
        width = extent / step / math.sqrt(8 * math.log(2))
        frequencies = (torch.fft.rfftfreq if dim == 2 else torch.fft.fftfreq)(length, device=psf.device)
        exponents.append((-2 * (math.pi * width * frequencies) ** 2).view(-1, *[1] * (2 - dim)))
    axial, lateral = exponents[0], exponents[1] + exponents[2]
    return (axial + lateral).exp(), axial.exp() * (lateral.exp() - (4 * lateral).exp())


def lost_objects(y: Tensor, residual: Tensor, deviation: Tensor, psf: Tensor, scale: int) -> list[list[int]]:
    """The places of the clearest few, in a volume (D, H, W). The residual is y − Ax, and 0 where y is not measured."""
    shape = (len(y) + (len(y) > 1) * EMPTY_PLANES, *y.shape[1:])
    bell, band = _matched_filters(psf, shape, scale)

    def filtered(volume: Tensor, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(volume, shape) * spectrum, shape)[: len(y)]

    significance = filtered(residual / deviation, band)
    # Correlated noise passes the filter more strongly than white noise does.
    typical = significance.flatten()[:: 1 + y.numel() // 50_000].abs().median() / MEDIAN_DEVIATION
    least = SIGNIFICANT * typical.maximum(torch.fft.irfftn(band, shape).norm())
    if not (lost := significance > least).any():
        return []
    # Beside a deficit, the band alone would see an object too.
    left, shown = filtered(residual, band).minimum(filtered(residual, bell)), filtered(y, band)
    nearby = box_maxima(box_maxima(shown, 5).transpose(0, 1), 5).transpose(0, 1)
    lost &= (left > REMAINING * nearby) & (shown > least * deviation)
    strongest, planes = (significance * lost).max(0, keepdim=True)
    peaks = (strongest > 0) & (strongest == box_maxima(strongest, 9))
    places = torch.cat([planes[peaks][:, None], peaks[0].nonzero()], dim=1)
    return places[strongest[peaks].argsort(descending=True)[:MOST_OBJECTS]].tolist()
