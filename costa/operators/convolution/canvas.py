"""Blur with pixels that were not measured: y is a part of a circular problem on a canvas."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.linalg import Map
from costa.operators.convolution.border_strips import strip_preconditioner
from costa.operators.convolution.circular import FourierData, axis_scales, filtered, first_row, spectrum_of
from costa.operators.data_term import NOISE_FLOOR, DataTerm, column
from costa.operators.filling import filled
from costa.operators.iterative.implicit_solve import implicit_solve
from costa.operators.kernels.kernel import Kernel

# Room on the canvas, beyond the kernel's reach, for opposite borders to meet gently.
SLACK = 12
FIRST_ITERATIONS, PROX_ITERATIONS = 60, 20
# With no holes, a preconditioner leaves only the corner to iterate on.
BORDER_ITERATIONS = 4


def smoothness_weight(noise: Tensor) -> Tensor:
    """The Tikhonov weight for photographs, whose gradients have a spread of about 0.07."""
    return (0.07 / noise.clamp(min=NOISE_FLOOR)) ** 2


def fast_length(least: int, largest_factor: int = 11) -> int:
    """Odd lengths slow the FFTs. Factors of 7 and 11 cost them less than a larger canvas costs the networks."""
    factors = math.factorial(largest_factor)
    return next(length for length in count(least + least % 2, 2) if pow(factors, 64, length) == 0)


def first_samples(x: Tensor, shape: Sequence[int]) -> Tensor:
    return x[(slice(None),) * 2 + tuple(slice(length) for length in shape)]


def bridged(y: Tensor, *shape: int) -> Tensor:
    """y, continued along each axis by a ramp from its last sample to its first."""
    for dim, length in enumerate(shape, 2):
        gap = length - y.shape[dim]
        ramp = torch.linspace(0, 1, gap + 2).to(y)[1:-1].view(gap, *[1] * (y.ndim - 1 - dim))
        y = torch.cat([y, torch.lerp(y.narrow(dim, -1, 1), y.narrow(dim, 0, 1), ramp)], dim=dim)
    return y


def canvas_row(kernel: Tensor, scale: int, y: Tensor) -> Tensor:
    """The first row of A on a canvas that has room for the scene beyond the borders of y."""
    axes = zip(y.shape[2:], Kernel(kernel).reach, axis_scales(scale, y.ndim - 2), strict=True)
    return first_row(kernel, *(s * fast_length(n + math.ceil((2 * reach + 1 + SLACK) / s)) for n, reach, s in axes))


class CroppedData(DataTerm):
    """y is the top-left part of the canvas, less the pixels at which `measured` is False.

    One rule covers holes and the scene beyond the border: every solve picks the unseen measurements that cost
    least, then solves the circular problem.
    """

    is_blur = True

    def __init__(self, row: Tensor, scale: int, y: Tensor, noise: Tensor, measured: Tensor | None = None) -> None:
        shape = [length // s for length, s in zip(row.shape[2:], axis_scales(scale, y.ndim - 2), strict=True)]
        self.padding = [n for length, own in zip(shape[::-1], y.shape[:1:-1], strict=True) for n in (0, length - own)]
        self.y = y if measured is None else torch.where(measured, y, 0)
        self._only_border = measured is None and y.ndim == 4 and all(self.padding[1::2])
        self.seen: Tensor = torch.ones_like(y[:1, :1]) if measured is None else measured.to(y.dtype)
        self.unseen = pad(1 - self.seen, self.padding, value=1)
        guess = FourierData(row, scale, bridged(y if measured is None else filled(y, measured), *shape))
        excess = self._excess(guess.smooth_gain(smoothness_weight(noise)), FIRST_ITERATIONS)
        self.circular = FourierData(row, scale, guess.y - excess(spectrum_of(guess.y)))

    @classmethod
    def around(cls, kernel: Tensor, scale: int, y: Tensor, noise: Tensor, measured: Tensor | None = None) -> Self:
        """The picture is the top-left (s·h)×(s·w) of x."""
        data = cls(canvas_row(kernel, scale, y), scale, y, noise, measured)
        # In eights, so that a network that downsamples sees the same grid in every tile.
        data.seam = ((scale * data.padding[3] + 8) // 16 * 8, (scale * data.padding[1] + 8) // 16 * 8)
        return data

    def _excess(self, gain: Tensor, iterations: int) -> Map:
        """From the spectrum of a residual r, what to take off its unseen part to minimize ⟨r, gain ∗ r⟩."""
        shape, preconditioner = self.unseen.shape[2:], None
        if self._only_border:
            preconditioner = strip_preconditioner(gain, shape, self.padding[3], self.padding[1])
            iterations = BORDER_ITERATIONS

        def cost(r: Tensor) -> Tensor:
            return self.unseen * filtered(r, gain)

        def excess(spectrum: Tensor) -> Tensor:
            gradient = self.unseen * torch.fft.irfftn(gain * spectrum, s=shape)
            return self.unseen * implicit_solve(cost, gradient, iterations, preconditioner)

        return excess

    def forward(self, x: Tensor) -> Tensor:
        return self.seen * first_samples(self.circular.forward(x), self.y.shape[2:])

    def adjoint(self, y: Tensor) -> Tensor:
        return self.circular.adjoint(pad(self.seen * y, self.padding))

    def _solver(self, rho: float | Tensor, spectrum: Tensor | float) -> Map:
        gain = self.circular.gain(column(rho, self.y))
        excess = self._excess(gain, PROX_ITERATIONS)

        def prox(x: Tensor) -> Tensor:
            residual = spectrum - self.circular.forward_to_spectrum(x)
            return x + self.circular.adjoint_from_spectrum(gain * (residual - spectrum_of(excess(residual))))

        return prox

    def resolvent(self, rho: float | Tensor) -> Map:
        return self._solver(rho, 0.0)

    def proximal(self, rho: float | Tensor) -> Map:
        return self._solver(rho, spectrum_of(self.circular.y))

    def image(self, x: Tensor) -> Tensor:
        for dim, places in enumerate(self.window, 2):
            x = x.index_select(dim, torch.arange(places.start, places.stop, device=x.device) % x.shape[dim])
        return x

    def for_anchor(self) -> DataTerm:
        # An iterative prox is only nearly nonexpansive; this one is exactly so.
        return self.circular

    @property
    def canvas(self) -> tuple[FourierData, Tensor]:
        return self.circular, 1 - self.unseen

    @cached_property
    def unreached(self) -> Tensor:
        unseen = self.unseen.expand_as(self.circular.y)
        return self.circular.adjoint(unseen) * self.circular.scale**2

    @cached_property
    def lipschitz(self) -> Tensor:
        return self.circular.lipschitz

    @cached_property
    def coverage(self) -> Tensor:
        return self.circular.coverage
