"""y = mask · F(maps · x), for one coil or many. Complex values are pairs of real channels, as the networks need."""

from functools import cached_property

import torch
from torch import Tensor

from costa.linalg import Map
from costa.operators.complex_images import as_channels, from_channels
from costa.operators.data_term import DataTerm, OperatorData, column
from costa.operators.operator import Operator

PLANE = (-2, -1)


def to_kspace(image: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(image, PLANE), norm="ortho"), PLANE)


def to_image(kspace: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(kspace, PLANE), norm="ortho"), PLANE)


def as_complex(channels: Tensor) -> Tensor:
    return from_channels(channels, True)


class Coils(Operator):
    """`mask` is Boolean ([frames,] H, W), and `maps` complex (1, coils, [1,] H, W). No maps means one even coil.

    Several sets of maps lie under each other, as (…, sets · H, W), and so do their images. Each coil sees their sum.
    """

    domain = "kspace"

    def __init__(self, mask: Tensor, maps: Tensor | None = None) -> None:
        self.mask, self.maps, self.grid = mask, maps, mask.shape[-2:]
        self.support = None if maps is None else (maps != 0).any(1, keepdim=True)
        self.is_series = mask.ndim == 3

    def coil_images(self, x: Tensor) -> Tensor:
        if self.maps is None:
            return as_complex(x)
        images = self.maps * as_complex(x)
        return images if images.shape[-2:] == self.grid else images.unflatten(-2, (-1, self.grid[0])).sum(-3)

    def combined(self, images: Tensor) -> Tensor:
        """The adjoint of `coil_images`."""
        if self.maps is None:
            return as_channels(images)
        sets = self.maps.unflatten(-2, (-1, self.grid[0]))
        return as_channels((sets.conj() * images.unsqueeze(-3)).sum(1, keepdim=True).flatten(-3, -2))

    def forward(self, x: Tensor) -> Tensor:
        return as_channels(self.mask * to_kspace(self.coil_images(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.combined(to_image(self.mask * as_complex(y)))

    @cached_property
    def transfer(self) -> Tensor:
        """The spectrum of the point spread function, on a grid that may be larger than the image's."""
        return torch.fft.ifftshift(self.mask, PLANE)

    def normal(self, x: Tensor) -> Tensor:
        spectra = torch.fft.fft2(self.coil_images(x), s=self.transfer.shape[-2:])
        return self.combined(torch.fft.ifft2(self.transfer * spectra)[..., : self.grid[0], : self.grid[1]])

    def refitted(self, x: Tensor, samples: Tensor) -> Tensor:
        """A last step, for an operator that has weighed its samples otherwise than by their noise."""
        return x

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        data = OperatorData(self, y, measured)
        if self.maps is not None and self.maps.shape[-2] > self.grid[0]:
            # A second set is mostly empty, and would halve the share of the image that y seems to see.
            data.coverage = (data.coverage * (self.maps.shape[-2] // self.grid[0])).clamp(max=1)
        return data

    def closed_resolvent(self, rho: float | Tensor) -> Map | None:
        if self.maps is not None:
            return None
        return lambda v: v - column(rho, v) / (1 + column(rho, v)) * self.normal(v)
