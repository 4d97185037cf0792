"""A blur of volumes (B, D, H, W), on a canvas that has room for the light from beyond their borders. D may be 1."""

import math
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.linalg import Map
from costa.operators.convolution.canvas import fast_length
from costa.operators.convolution.circular import filtered, first_row
from costa.operators.kernels.kernel import Kernel

# The share of the kernel that may pass from one border of the canvas to the opposite one.
WRAPPED = 0.02
# Room for the sources beyond opposite borders to stay apart.
SLACK = 4
# Where the kernel's power is under this, `sharpened` stops inverting it.
WIENER = 0.004
# The most by which `sharpening` speeds up fine detail.
MOST_SHARPENING = 6.0
# Up to this length, one product with a matrix is quicker than four passes.
LONGEST_MATRIX = 80
# In cycles for each pixel: where `traits` reads the kernel's transfer, along the planes and across them.
LATERAL, AXIAL = (0.04, 0.08, 0.16, 0.3), (0.06, 0.15, 0.35)


class Linear(torch.autograd.Function):
    """Autograd's own way back through real FFTs and slices takes thrice as long as the adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: Map, adjoint: Map) -> Tensor:
        ctx.adjoint = adjoint
        return forward(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(gradient), None, None


def _smoothed_along(x: Tensor, dim: int) -> Tensor:
    edge = min(3, x.shape[dim])
    x = torch.cat([x.narrow(dim, 0, edge).flip(dim), x, x.narrow(dim, -edge, edge).flip(dim)], dim)
    for shift in {3: (1, 2, 1, 2), 2: (1,) * 4, 1: (1, 1, 0, 0)}[edge]:
        x = x.narrow(dim, shift, x.shape[dim] - shift) + x.narrow(dim, 0, x.shape[dim] - shift)
    return x.div_(16)


@lru_cache(64)
@torch.inference_mode(False)
def _smoothing_matrix(length: int, dtype: torch.dtype) -> Tensor:
    return _smoothed_along(torch.eye(length, dtype=dtype), 0)


def _smoothed(x: Tensor) -> Tensor:
    if not x.is_cpu or max(x.shape[-2:]) > LONGEST_MATRIX:
        return _smoothed_along(_smoothed_along(x, -1), -2)
    with torch.autocast("cpu", enabled=False):
        return _smoothing_matrix(x.shape[-2], x.dtype) @ (x @ _smoothing_matrix(x.shape[-1], x.dtype))


def smoothed(x: Tensor) -> Tensor:
    """A triangle of seven pixels along rows and columns. It is its own adjoint, and keeps the sum."""
    return Linear.apply(x, _smoothed, _smoothed)


def _shape_with_room(taps: Tensor, inside: tuple[int, ...]) -> tuple[int, ...]:
    reaches = Kernel(taps[:, None]).reach_of_all_but(WRAPPED)
    return tuple(
        length if size == 1 else fast_length(length + reach + min(reach + 1, SLACK), largest_factor=7)
        for length, size, reach in zip(inside, taps.shape[1:], reaches, strict=True)
    )


class Canvas:
    """The volume is the first part of each axis. The rest lies beyond both of its borders, as the canvas is a ring."""

    def __init__(
        self, taps: Tensor, inside: tuple[int, ...], circular: bool = False, shape: tuple[int, ...] | None = None
    ) -> None:
        """`taps` is (B or 1, d, h, w), and sums to 1. With the canvas's `shape` given, nothing waits for the device."""
        self.inside, self.taps = inside, taps
        self.shape = shape or (inside if circular else _shape_with_room(taps, inside))
        self.axes = (1, 2, 3) if taps.shape[1] > 1 else (2, 3)
        row = first_row(taps[:, None], self.shape[0] if taps.shape[1] > 1 else 1, *self.shape[1:])[:, 0]
        self._backward = torch.fft.rfftn(row, dim=self.axes)
        self._forward = self._backward.conj().resolve_conj()

    def _filter(self, spectrum: Tensor) -> Map:
        if len(self.axes) == 2:  # the planes are blurred one by one, as channels are
            return lambda x: filtered(x, spectrum)
        return lambda x: filtered(x[:, None], spectrum[:, None])[:, 0]

    def forward(self, x: Tensor) -> Tensor:
        return Linear.apply(x, self._filter(self._forward), self._filter(self._backward))

    def adjoint(self, y: Tensor) -> Tensor:
        return Linear.apply(y, self._filter(self._backward), self._filter(self._forward))

    def forward_inside(self, x: Tensor) -> Tensor:
        """crop(forward(x)), without gradients. It skips the planes beyond the borders."""
        if len(self.axes) == 2:
            return self.crop(self.forward(x))
        spectrum = torch.fft.ifft(torch.fft.rfftn(x, dim=self.axes).mul_(self._forward), dim=1)
        return self.crop(torch.fft.irfft2(spectrum[:, : self.inside[0]], self.shape[1:]))

    def adjoint_from_inside(self, y: Tensor) -> Tensor:
        """adjoint(place(y)), likewise."""
        if len(self.axes) == 2:
            return self.adjoint(self.place(y))
        spectrum = torch.fft.fft(torch.fft.rfft2(y, self.shape[1:]), self.shape[0], dim=1)
        return torch.fft.irfftn(spectrum.mul_(self._backward), self.shape, self.axes)

    @cached_property
    def _inverse(self) -> Tensor:
        inverse = self._backward / (self._backward.abs().square() + WIENER)
        return inverse / inverse.abs().square().mean(self.axes, keepdim=True).sqrt()

    def sharpened(self, y: Tensor) -> Tensor:
        """Wiener's filter, scaled so that white noise keeps its level."""
        return Linear.apply(y, self._filter(self._inverse), self._filter(self._inverse.conj()))

    @cached_property
    def sharpening(self) -> Tensor:
        """The largest α for which 1 + α(1 − smoothed), after the blur, amplifies no wave.

        Steps on a misfit that is sharpened so are still stable. They clear out-of-focus light in a third of the time.
        """
        device = self.taps.device
        rows, columns = (
            (torch.cos(math.pi * f) * torch.cos(2 * math.pi * f)).square().to(self.taps)
            for f in (torch.fft.fftfreq(self.shape[1], device=device), torch.fft.rfftfreq(self.shape[2], device=device))
        )
        lost, passed = 1 - rows[:, None] * columns, self._backward.abs().amax(1, keepdim=True)
        room = torch.where(lost > 0.01, (1 / passed - 1) / lost, MOST_SHARPENING)
        return room.amin((2, 3), keepdim=True).clamp(0, MOST_SHARPENING)

    @cached_property
    def noise_gain(self) -> Tensor:
        """What the blur leaves of the level of white noise."""
        return torch.linalg.vector_norm(self.taps, dim=(1, 2, 3), keepdim=True)

    @cached_property
    def traits(self) -> Tensor:
        """(B or 1, 9): how much of some waves the blur lets through, whether it has depth, and its noise gain."""

        def passed(taps: Tensor, *frequencies: float) -> Tensor:
            for frequency in frequencies[::-1]:
                phases = 2 * math.pi * frequency * torch.arange(taps.shape[-1], device=taps.device).to(self.taps.dtype)
                taps = (taps * torch.polar(torch.ones_like(phases), phases)).sum(-1)
            return taps.abs()

        waves = [(passed(self.taps, 0, 0, f) + passed(self.taps, 0, f, 0)) / 2 for f in LATERAL]
        waves += [passed(self.taps, f, 0, LATERAL[1]) / waves[1].clamp(min=1e-3) for f in AXIAL]
        deep = torch.full_like(waves[0], float(len(self.axes) == 3))
        seen = 2 * torch.stack(waves, dim=1).clamp(max=1).sqrt() - 1
        return torch.cat([seen, 2 * deep[:, None] - 1, self.noise_gain.view(-1, 1).log() / 1.5 + 1.5], dim=1)

    def crop(self, x: Tensor) -> Tensor:
        return x[:, : self.inside[0], : self.inside[1], : self.inside[2]]

    def centred(self, x: Tensor) -> Tensor:
        """With as much from beyond each border on one side as on the other."""
        margins = [(whole - own) // 2 for whole, own in zip(self.shape, self.inside, strict=True)]
        depth, height, width = (own + 2 * margin for own, margin in zip(self.inside, margins, strict=True))
        return x.roll(margins, (1, 2, 3))[:, :depth, :height, :width]

    def place(self, x: Tensor, value: float = 0.0) -> Tensor:
        """On the canvas, with `value` beyond the borders."""
        margins = [n for whole, own in zip(self.shape[::-1], self.inside[::-1], strict=True) for n in (0, whole - own)]
        return pad(x, margins, value=value)
