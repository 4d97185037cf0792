"""Circular blur and decimation, solved in closed form with cached real FFTs."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from costa.linalg import Map
from costa.operators.data_term import LEVELS, SCREENING, DataTerm, column


def first_row(kernel: Tensor, height: int, width: int) -> Tensor:
    """The weights that make y[0, 0] out of x, for kernels (B, C, h, w) centred at size // 2."""
    for dim, length in ((2, height), (3, width)):
        size = kernel.shape[dim]
        places = (size // 2 - torch.arange(size, device=kernel.device)) % length
        kernel = kernel.new_zeros(*kernel.shape[:dim], length, *kernel.shape[dim + 1 :]).index_add(dim, places, kernel)
    return kernel


def kernel_of(row: Tensor) -> Tensor:
    """The 2-D kernel of a first row (H, W), cut down to its taps, and so up to a shift."""
    peak = divmod(int(row.argmax()), row.shape[1])
    kernel = row.roll([length // 2 - place for length, place in zip(row.shape, peak, strict=True)], (0, 1)).flip(0, 1)
    taps = kernel.abs() > 1e-4 * kernel.max()
    (top, bottom), (left, right) = (taps.any(dim).nonzero()[[0, -1], 0].tolist() for dim in (1, 0))
    return kernel[top : bottom + 1, left : right + 1]


def filtered(x: Tensor, spectrum: Tensor) -> Tensor:
    return torch.fft.irfft2(spectrum * torch.fft.rfft2(x), s=x.shape[2:])


class FourierData(DataTerm):
    """A is a circular convolution, then the samples at 0, s, 2s, …

    x is split into its s² phases. Each is as small as y, and A acts on each by a convolution,
    so AAᵀ is diagonal in the Fourier basis of y.
    """

    def __init__(self, row: Tensor, scale: int, y: Tensor) -> None:
        self.row, self.scale, self.y = row, scale, y
        self.backward = self._phases(row)
        self.transfer = self.backward.conj().resolve_conj()
        self.power = (self.transfer * self.backward).real.sum(2)

    def _phases(self, x: Tensor) -> Tensor:
        split = pixel_unshuffle(x, self.scale) if self.scale > 1 else x
        return torch.fft.rfft2(split.unflatten(1, (x.shape[1], -1)))

    def _spatial(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum, s=self.y.shape[2:])

    def _image(self, phases: Tensor) -> Tensor:
        split = self._spatial(phases).flatten(1, 2)
        return pixel_shuffle(split, self.scale) if self.scale > 1 else split

    def forward_to_spectrum(self, x: Tensor) -> Tensor:
        blurred = self.transfer * self._phases(x)
        return blurred.sum(2) if self.scale > 1 else blurred.squeeze(2)

    def adjoint_from_spectrum(self, spectrum: Tensor) -> Tensor:
        return self._image(self.backward * spectrum.unsqueeze(2))

    def forward(self, x: Tensor) -> Tensor:
        return self._spatial(self.forward_to_spectrum(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.adjoint_from_spectrum(torch.fft.rfft2(y))

    def gain(self, rho: float | Tensor) -> Tensor:
        """The spectrum of (I/ρ + AAᵀ)⁻¹."""
        return 1 / (1 / column(rho, self.y) + self.power)

    def _solver(self, rho: float | Tensor, measured: Tensor) -> Map:
        lift = self.backward * self.gain(rho).unsqueeze(2)
        if self.scale == 1:
            keep, offset = 1 / (1 + column(rho, self.y) * self.power).unsqueeze(2), lift * measured
            return lambda x: self._image(torch.addcmul(offset, keep, self._phases(x)))

        def solve(x: Tensor) -> Tensor:
            phases = self._phases(x)
            return self._image(torch.addcmul(phases, lift, measured - (self.transfer * phases).sum(2, keepdim=True)))

        return solve

    def resolvent(self, rho: float | Tensor) -> Map:
        return self._solver(rho, self.transfer.new_zeros(()))

    def proximal(self, rho: float | Tensor) -> Map:
        return self._solver(rho, torch.fft.rfft2(self.y).unsqueeze(2))

    @cached_property
    def lipschitz(self) -> Tensor:
        return self.power.amax((1, 2, 3)).clamp(min=1e-12).expand(len(self.y))

    @cached_property
    def coverage(self) -> Tensor:
        relative = self.power / column(self.lipschitz, self.y)
        means = [(relative / (relative + level)).mean((1, 2, 3)) for level in LEVELS]
        return torch.stack(means, dim=1) / self.scale**2

    @cached_property
    def _smoothed(self) -> Tensor:
        """L⁻¹Aᵀ, where L is the screened Laplacian."""
        height, width = self.row.shape[2:]
        rows = torch.fft.fftfreq(height, device=self.y.device).double()
        columns = torch.fft.rfftfreq(width, device=self.y.device).double()
        laplacian = 4 + SCREENING - 2 * torch.cos(2 * math.pi * rows)[:, None] - 2 * torch.cos(2 * math.pi * columns)
        # L⁻¹ spans six orders of magnitude, too many for float32.
        row = torch.fft.irfft2(torch.fft.rfft2(self.row.double()) / laplacian, s=(height, width))
        return self._phases(row).to(self.transfer.dtype)

    @cached_property
    def smooth_power(self) -> Tensor:
        """The spectrum of AL⁻¹Aᵀ: that of y, for a scene whose gradients are white with a spread of 1."""
        return (self.transfer * self._smoothed).real.sum(2)

    def smooth_gain(self, weight: Tensor) -> Tensor:
        """The spectrum of (I/weight + AL⁻¹Aᵀ)⁻¹."""
        return 1 / (1 / column(weight, self.y) + self.smooth_power)

    def smooth_estimate(self, weight: Tensor) -> Tensor:
        return self._image(self._smoothed * (self.smooth_gain(weight) * torch.fft.rfft2(self.y)).unsqueeze(2))
