"""Parallel-beam tomography of one slice, by the Fourier slice theorem."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from costa.operators.convolution.canvas import fast_length
from costa.operators.data_term import DataTerm, OperatorData
from costa.operators.iterative.non_negative import NonNegativeData
from costa.operators.nufft import Nufft
from costa.operators.operator import Operator


class Geometry(NamedTuple):
    """As in scikit-image, the ray at t is column · cos θ − row · sin θ = t, counted from the pixel side // 2."""

    angles: Tensor  # in radians
    bins: int  # of the detector, which are as wide as pixels
    centre: float  # the bin on which the axis of rotation falls, counted from 0
    side: int  # of the image


class ParallelBeam(Operator):
    """From (B, 1, side, side) to line integrals, (B, views, bins)."""

    def __init__(self, geometry: Geometry) -> None:
        angles, self.bins, centre, side = geometry
        # Long enough that no corner of the image wraps round onto the detector.
        self.length = fast_length(math.ceil(side / 2**0.5 + max(centre, self.bins - centre)))
        frequencies = torch.arange(self.length // 2, device=angles.device) / self.length
        directions = torch.stack([-angles.sin(), angles.cos()], dim=1)
        self.nufft = Nufft(frequencies[:, None] * directions[:, None], (side, side))
        # The negative frequencies mirror the positive ones.
        counts = torch.where(frequencies > 0, 2, 1)
        self.factors = counts * side / self.length * torch.exp(-2j * torch.pi * centre * frequencies)

    def forward(self, x: Tensor) -> Tensor:
        spectra = self.factors * self.nufft.forward(x[:, 0])
        return torch.fft.ifft(spectra, self.length, norm="forward").real[..., : self.bins]

    def adjoint(self, y: Tensor) -> Tensor:
        spectra = torch.fft.rfft(y, self.length)[..., : len(self.factors)]
        return self.nufft.adjoint(self.factors.conj() * spectra).real[:, None].contiguous()

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        return OperatorData(self, y, measured)


class WeightedBeam(ParallelBeam):
    """For attenuation, which is never negative, with a weight for each ray, (views, bins).

    The views overlap at low frequencies, which slows the solver. A ramp filter to the power of 1/2 would even that out,
    but waste what the overlap gains over the noise. So the power is between that and 0.
    """

    def __init__(self, geometry: Geometry, rays: Tensor, power: float = 0.25) -> None:
        super().__init__(geometry._replace(angles=geometry.angles.to(rays.device)))
        frequencies = torch.fft.rfftfreq(self.bins, device=rays.device)
        apart = min(len(rays) / (torch.pi * geometry.side), 0.5)
        self.rays, self.gain = rays, geometry.side**-0.5
        self.ramp = self.gain * (frequencies.clamp(min=0.5 / self.bins) / apart).clamp(max=1) ** power

    def _filtered(self, sinogram: Tensor) -> Tensor:
        return torch.fft.irfft(self.ramp * torch.fft.rfft(sinogram), self.bins)

    def weighed(self, sinogram: Tensor) -> Tensor:
        """y, from line integrals. White noise in the weighted rays comes out at most `gain` times as strong."""
        return self._filtered(self.rays * sinogram)

    def forward(self, x: Tensor) -> Tensor:
        return self.weighed(super().forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(self.rays * self._filtered(y))

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        return NonNegativeData(self, y, measured)
