"""Circular blur and decimation, solved in closed form with cached real FFTs."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from costa.linalg import Map
from costa.operators.data_term import LEVELS, SCREENING, DataTerm, column


def axis_scales(scale: int, axes: int) -> tuple[int, ...]:
    """Only rows and columns are decimated."""
    return (1,) * (axes - 2) + (scale, scale)


def first_row(kernel: Tensor, *shape: int) -> Tensor:
    """The weights that make the first sample of y out of x, for kernels (B, C, *size) centred at size // 2."""
    for dim, length in enumerate(shape, 2):
        size = kernel.shape[dim]
        places = (size // 2 - torch.arange(size, device=kernel.device)) % length
        kernel = kernel.new_zeros(*kernel.shape[:dim], length, *kernel.shape[dim + 1 :]).index_add(dim, places, kernel)
    return kernel


def spectrum_of(x: Tensor) -> Tensor:
    return torch.fft.rfftn(x, dim=tuple(range(2, x.ndim)))


def filtered(x: Tensor, spectrum: Tensor) -> Tensor:
    return torch.fft.irfftn(spectrum * spectrum_of(x), s=x.shape[2:])


class FourierData(DataTerm):
    """A is a circular convolution, then the samples at 0, s, 2s, …

    x is split into its s² phases. Each is as small as y, and A acts on each by a convolution,
    so AAᵀ is diagonal in the Fourier basis of y.
    """

    is_blur = True

    def __init__(self, row: Tensor, scale: int, y: Tensor) -> None:
        self.row, self.scale, self.y = row, scale, y
        self.backward = self._phases(row)
        self.transfer = self.backward.conj().resolve_conj()
        self.power = (self.transfer * self.backward).real.sum(2)

    @property
    def canvas(self) -> tuple["FourierData", Tensor]:
        return self, self.y.new_ones(())

    def _phases(self, x: Tensor) -> Tensor:
        split = (
            pixel_unshuffle(x.contiguous().unsqueeze(-3), self.scale).movedim(-3, 2)
            if self.scale > 1
            else x.unsqueeze(2)
        )
        return torch.fft.rfftn(split, dim=tuple(range(3, split.ndim)))

    def spatial(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, s=self.y.shape[2:])

    def _image(self, phases: Tensor) -> Tensor:
        split = self.spatial(phases)
        return pixel_shuffle(split.movedim(2, -3), self.scale).squeeze(-3) if self.scale > 1 else split.squeeze(2)

    def forward_to_spectrum(self, x: Tensor) -> Tensor:
        blurred = self.transfer * self._phases(x)
        return blurred.sum(2) if self.scale > 1 else blurred.squeeze(2)

    def adjoint_from_spectrum(self, spectrum: Tensor) -> Tensor:
        return self._image(self.backward * spectrum.unsqueeze(2))

    def forward(self, x: Tensor) -> Tensor:
        return self.spatial(self.forward_to_spectrum(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.adjoint_from_spectrum(spectrum_of(y))

    def gain(self, rho: float | Tensor) -> Tensor:
        """The spectrum of (I/ρ + AAᵀ)⁻¹."""
        return 1 / (1 / column(rho, self.y) + self.power)

    def _solver(self, rho: float | Tensor, measured: Tensor) -> Map:
        lift = self.backward * self.gain(rho).unsqueeze(2)
        if self.scale == 1:
            keep, offset = 1 / (1 + column(rho, self.y) * self.power).unsqueeze(2), lift * measured
            return lambda x: self._image(torch.addcmul(offset, keep, self._phases(x)))

        def prox(x: Tensor) -> Tensor:
            phases = self._phases(x)
            return self._image(torch.addcmul(phases, lift, measured - (self.transfer * phases).sum(2, keepdim=True)))

        return prox

    def resolvent(self, rho: float | Tensor) -> Map:
        return self._solver(rho, self.transfer.new_zeros(()))

    def proximal(self, rho: float | Tensor) -> Map:
        return self._solver(rho, spectrum_of(self.y).unsqueeze(2))

    @cached_property
    def lipschitz(self) -> Tensor:
        return self.power.flatten(1).amax(1).clamp(min=1e-12).expand(len(self.y))

    @cached_property
    def coverage(self) -> Tensor:
        relative = self.power / column(self.lipschitz, self.y)
        means = [(relative / (relative + level)).flatten(1).mean(1) for level in LEVELS]
        return torch.stack(means, dim=1) / self.scale**2

    @cached_property
    def _smoothed(self) -> Tensor:
        """L⁻¹Aᵀ, where L is the screened Laplacian."""
        *lengths, width = self.row.shape[2:]
        laplacian = torch.tensor(SCREENING, dtype=torch.float64)
        for frequencies in (*map(torch.fft.fftfreq, lengths), torch.fft.rfftfreq(width)):
            laplacian = laplacian[..., None] + 2 - 2 * torch.cos(2 * math.pi * frequencies.double())
        # L⁻¹ spans six orders of magnitude, too many for float32.
        row = filtered(self.row.double(), 1 / laplacian.to(self.y.device))
        return self._phases(row).to(self.transfer.dtype)

    @cached_property
    def smooth_power(self) -> Tensor:
        """The spectrum of AL⁻¹Aᵀ: that of y, for a scene whose gradients are white with a spread of 1."""
        return (self.transfer * self._smoothed).real.sum(2)

    def smooth_gain(self, weight: Tensor) -> Tensor:
        """The spectrum of (I/weight + AL⁻¹Aᵀ)⁻¹."""
        return 1 / (1 / column(weight, self.y) + self.smooth_power)

    def smooth_estimate(self, weight: Tensor) -> Tensor:
        return self._image(self._smoothed * (self.smooth_gain(weight) * spectrum_of(self.y)).unsqueeze(2))
