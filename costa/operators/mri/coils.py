"""y = mask · F(maps · x), for one coil or many. Complex values are pairs of real channels, as the networks need."""

import torch
from torch import Tensor

from costa.linalg import Map
from costa.operators.data_term import DataTerm, OperatorData, column
from costa.operators.operator import Operator

PLANE = (-2, -1)


def to_kspace(image: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(image, PLANE), norm="ortho"), PLANE)


def to_image(kspace: Tensor) -> Tensor:
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(kspace, PLANE), norm="ortho"), PLANE)


def as_channels(values: Tensor) -> Tensor:
    """Complex (B, C, H, W) as (B, 2C, H, W): the real parts, then the imaginary ones."""
    return torch.cat([values.real, values.imag], dim=1)


def as_complex(channels: Tensor) -> Tensor:
    return torch.complex(*channels.chunk(2, dim=1))


class Coils(Operator):
    """`mask` is Boolean (H, W), and `maps` complex (1, coils, H, W). Without maps there is one even coil."""

    domain = "kspace"

    def __init__(self, mask: Tensor, maps: Tensor | None = None) -> None:
        self.mask, self.maps = mask, maps
        self.support = None if maps is None else (maps != 0).any(1, keepdim=True)

    def forward(self, x: Tensor) -> Tensor:
        image = as_complex(x)
        return as_channels(self.mask * to_kspace(image if self.maps is None else self.maps * image))

    def adjoint(self, y: Tensor) -> Tensor:
        images = to_image(self.mask * as_complex(y))
        return as_channels(images if self.maps is None else (self.maps.conj() * images).sum(1, keepdim=True))

    def data_term(self, y: Tensor, measured: Tensor | None = None, level: Tensor | None = None) -> DataTerm:
        return OperatorData(self, y, measured)

    def closed_resolvent(self, rho: float | Tensor) -> Map | None:
        if self.maps is not None:
            return None
        return lambda v: v - column(rho, v) / (1 + column(rho, v)) * self.adjoint(self.forward(v))
