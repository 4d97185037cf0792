"""Regions of a blurred picture on a circular canvas, with the two solves that the estimate alternates."""

from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d, pad

from costa.blind.regions import Regions
from costa.operators.convolution.canvas import bridged
from costa.operators.convolution.circular import first_row

# Room on the canvas, beyond the kernel's reach, for opposite borders to meet gently.
SLACK = 8
# The coupling between the picture and its edges doubles until it passes this.
LAST_COUPLING = 30
KERNEL_STEPS = 25


def gradients(x: Tensor) -> Tensor:
    """(2, …): circular forward differences, down and to the right."""
    return torch.stack([x.roll(-1, -2), x.roll(-1, -1)]).sub_(x)


def power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def _around_origin(x: Tensor, size: int) -> Tensor:
    """The square of a circular image that puts [0, 0] at index size // 2."""
    places = torch.arange(size, device=x.device) - size // 2
    return x[places[:, None] % x.shape[0], places % x.shape[1]]


class Scene:
    """`y` (N, 1, H, W) holds the regions at its top left, and ramps that join their opposite borders."""

    def __init__(self, regions: Regions, kernel_size: int) -> None:
        lengths = (length + kernel_size + SLACK for length in regions.grey.shape[2:])
        y = bridged(regions.grey, *(4 * next_fast_len(-(-length // 4), real=True) for length in lengths))
        self.y, self.spectrum, self.shape = y, rfft2(y), (y.shape[2], y.shape[3])
        beyond = (0, y.shape[3] - regions.grey.shape[3], 0, y.shape[2] - regions.grey.shape[2])
        self.seen, self.unspoilt = pad(regions.seen, beyond), pad(regions.seen, beyond, value=1)
        self.down = torch.fft.fftfreq(y.shape[2], device=y.device)[:, None]
        self.right = torch.fft.rfftfreq(y.shape[3], device=y.device)
        self.laplacian = 4 * ((torch.pi * self.down).sin() ** 2 + (torch.pi * self.right).sin() ** 2)

    def image(self, spectrum: Tensor) -> Tensor:
        return irfft2(spectrum, s=self.shape)

    def transfer(self, kernel: Tensor) -> Tensor:
        return rfft2(first_row(kernel.flip(0, 1)[None, None], *self.shape)[0, 0])

    @cached_property
    def taper(self) -> Tensor:
        return (2 * avg_pool2d(avg_pool2d(self.seen, (9, 1), 1, (4, 0)), (1, 9), 1, (0, 4)) - 1).clamp(
            min=0
        ) * self.seen

    @cached_property
    def area(self) -> Tensor:
        return self.taper.square().sum().clamp(min=1)

    def whitened(self, spectrum: Tensor) -> Tensor:
        """The spectrum of the seen part of √(−Δ)x, scaled so that its power is that of one pixel."""
        return rfft2(self.taper * self.image(spectrum * self.laplacian.sqrt())) / self.area.sqrt()

    def cartoon(self, kernel: Tensor, price: float) -> tuple[Tensor, Tensor]:
        """The spectrum and gradients of the minimizer of ‖k ∗ x − y‖² + price·‖∇x‖₀ (Xu, Zheng and Jia 2013)."""
        blur = self.transfer(kernel)
        data, passed = torch.view_as_real(blur.conj() * self.spectrum), power(blur)
        x, coupling = self.y, min(price, LAST_COUPLING)
        while True:
            edges = gradients(x)
            edges *= edges[0].square().addcmul_(edges[1], edges[1]).gt_(price / coupling)
            pull = rfft2(edges[0].roll(1, 2).sub_(edges[0]).add_(edges[1].roll(1, 3)).sub_(edges[1]))
            spectrum = torch.view_as_complex(data.add(torch.view_as_real(pull), alpha=coupling))
            spectrum *= passed.add(self.laplacian, alpha=coupling).reciprocal_()
            coupling *= 2
            if coupling > LAST_COUPLING:
                return spectrum, edges
            x = self.image(spectrum)

    def cartoon_cost(self, kernel: Tensor, price: float) -> Tensor:
        """What `cartoon` minimizes, over the seen pixels."""
        spectrum, edges = self.cartoon(kernel, price)
        residual = self.y - self.image(spectrum * self.transfer(kernel))
        return (self.taper * (residual.square() + price * (edges != 0).any(0))).sum()

    def solve_kernel(self, curvature: Tensor, target: Tensor, penalty: Tensor, start: Tensor) -> Tensor:
        """The k ≥ 0 that minimizes mean(½·curvature·|K|² − Re target·K̄) + Σ penalty·k, by FISTA on a small grid."""
        size = len(start)
        grid = (next_fast_len(2 * size, real=True),) * 2
        b = _around_origin(self.image(target), size) - penalty
        small = rfft2(torch.fft.ifftshift(_around_origin(self.image(curvature + 0j), grid[0]))).real
        step = 1 / small.max().clamp(min=1e-12)
        kernel = ahead = start
        for index in range(KERNEL_STEPS):
            slope = irfft2(small * rfft2(ahead, s=grid), s=grid)[:size, :size] - b
            kernel, previous = (ahead - step * slope).clamp(min=0), kernel
            ahead = torch.lerp(previous, kernel, 1 + index / (index + 3))
        return kernel
