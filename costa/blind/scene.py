"""Regions of a blurred picture on a circular canvas, and the kernel that a guess at their sharp content implies."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import pad

from costa.problems.fourier import first_row

# Room on the canvas, beyond the kernel's reach, for opposite borders to meet gently.
SLACK = 8


def gradients(x: Tensor) -> Tensor:
    """(2, …): circular forward differences, down and to the right."""
    return torch.stack([x.roll(-1, -2) - x, x.roll(-1, -1) - x])


def gradients_adjoint(g: Tensor) -> Tensor:
    return g[0].roll(1, -2) - g[0] + g[1].roll(1, -1) - g[1]


def transfer(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    return rfft2(first_row(kernel[None, None], *shape)[0, 0]).conj().resolve_conj()


def around_origin(x: Tensor, height: int, width: int) -> Tensor:
    """The part of a circular image that puts [0, 0] at index size // 2."""
    rows, columns = (torch.arange(size, device=x.device) - size // 2 for size in (height, width))
    return x[..., rows[:, None] % x.shape[-2], columns % x.shape[-1]]


class Scene:
    """`y` (regions, C, H, W) holds the measurements where `seen` (regions, 1, H, W) is 1, and a guess elsewhere."""

    def __init__(self, regions: Tensor, seen: Tensor, kernel_shape: tuple[int, ...]) -> None:
        y = regions
        for dim, size in zip((2, 3), kernel_shape, strict=True):
            gap = 4 * next_fast_len(-(-(y.shape[dim] + size + SLACK) // 4), real=True) - y.shape[dim]
            ramp = torch.linspace(0, 1, gap + 2).to(y)[1:-1].view(gap, *[1] * (3 - dim))
            y = torch.cat([y, torch.lerp(y.narrow(dim, -1, 1), y.narrow(dim, 0, 1), ramp)], dim=dim)
        self.y, self.shape = y, tuple(y.shape[2:])
        self.seen = pad(seen.to(y), (0, y.shape[3] - regions.shape[3], 0, y.shape[2] - regions.shape[2]))
        self.slopes_seen = torch.stack([self.seen * self.seen.roll(-1, dim) for dim in (2, 3)])
        down = torch.fft.fftfreq(y.shape[2], device=y.device)[:, None]
        right = torch.fft.rfftfreq(y.shape[3], device=y.device)
        self.laplacian = 4 * ((torch.pi * down).sin() ** 2 + (torch.pi * right).sin() ** 2)

    def image(self, spectrum: Tensor) -> Tensor:
        return irfft2(spectrum, s=self.shape)

    def fit_kernel(self, slopes: Tensor, kernel: Tensor, ridge: float, iterations: int = 40) -> Tensor:
        """The k ≥ 0 that minimizes ‖k ∗ slopes − ∇y‖² + ridge·‖k‖², where the unseen ∇y is `kernel` ∗ slopes."""
        height, width = kernel.shape
        spectrum = rfft2(slopes)
        predicted = self.image(spectrum * transfer(kernel, self.shape))
        target = rfft2(torch.lerp(predicted, gradients(self.y), self.slopes_seen))
        b = around_origin(self.image((spectrum.conj() * target).sum((0, 1, 2))), height, width)
        grid = (next_fast_len(2 * height, real=True), next_fast_len(2 * width, real=True))
        lags = around_origin(self.image((spectrum.conj() * spectrum).sum((0, 1, 2))), *grid)
        curvature = rfft2(torch.fft.ifftshift(lags)).real + ridge
        step = 1 / curvature.max().clamp(min=1e-12)
        ahead = kernel
        for index in range(iterations):
            slope = irfft2(curvature * rfft2(ahead, s=grid), s=grid)[:height, :width] - b
            kernel, previous = (ahead - step * slope).clamp(min=0), kernel
            ahead = torch.lerp(previous, kernel, 1 + index / (index + 3))
        return kernel
