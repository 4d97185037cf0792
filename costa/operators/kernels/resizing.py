"""Where the samples of a low-resolution photograph sit on the fine grid, and moving between grids."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

LOBES = 4


def _lanczos(offsets: Tensor) -> Tensor:
    return offsets.sinc() * (offsets / LOBES).sinc() * (offsets.abs() < LOBES)


def resizing_kernel(scale: int, on_sample: bool = False) -> Tensor:
    """The bicubic antialiasing of image editors; no blur at scale 1. Its middle is between taps, or else on one."""
    if scale == 1:
        return torch.ones(1, 1)
    size = 4 * scale - on_sample
    t = (torch.arange(size, dtype=torch.float64) - (size - 1) / 2).abs() / scale
    taps = torch.where(t <= 1, (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
    return (taps.outer(taps) / taps.sum() ** 2).float()


def aliasing_kernel(scale: int, on_sample: bool = False) -> Tensor:
    """That of a reduction without antialiasing, as OpenCV and torch make by default: bilinear, and a little bicubic."""
    taps = torch.ones(1) if on_sample or scale % 2 else torch.tensor([-1, 13, 13, -1]) / 24
    return taps.outer(taps)


def centred(kernel: Tensor, scale: int) -> Tensor:
    """The kernel that, sampled at 0, s, 2s, …, puts the middle of `kernel` in the middle of each s×s cell."""
    if scale == 1:
        return kernel
    half_step = _lanczos(torch.arange(2 * LOBES) + 0.5 - LOBES).view(1, 1, 1, -1)
    for _ in range(2):
        # An even length moves the middle by half a pixel, which is what an even scale needs.
        if kernel.shape[-1] % 2 != scale % 2:
            kernel = conv2d(kernel[..., None, :, :], half_step / half_step.sum(), padding=(0, 2 * LOBES - 1))
            kernel = kernel[..., 0, :, :]
        kernel = pad(kernel, (0, 2 * ((scale - 1) // 2))).mT
    return kernel.contiguous()


def _sampled(x: Tensor, dim: int, first: float, step: float, count: int) -> Tensor:
    """At first, first + step, … along a negative `dim`, without what so wide a step cannot hold."""
    places, width = first + step * torch.arange(count, dtype=torch.float64), max(step, 1)
    sources = places.floor() + torch.arange(1 - math.ceil(LOBES * width), 1 + math.ceil(LOBES * width))[:, None]
    weights = _lanczos((sources - places) / width)
    result = x.new_zeros(()).expand_as(x.narrow(dim, 0, 1))
    for source, weight in zip(sources.long().clamp(0, x.shape[dim] - 1), weights / weights.sum(0), strict=True):
        result = torch.addcmul(result, x.index_select(dim, source), weight.to(x).view(-1, *[1] * (-1 - dim)))
    return result


def resized(x: Tensor, shape: tuple[int, int], centres: bool) -> Tensor:
    """The same field in as many rows and columns. Either the grids' outer edges meet, or their first pixels."""
    for dim, count in zip((-2, -1), shape, strict=True):
        if (step := x.shape[dim] / count) != 1:
            x = _sampled(x, dim, (step - 1) / 2 * centres, step, count)
    return x


def magnified(kernel: Tensor, factor: float, centres: bool) -> Tensor:
    """The same blur, on a grid that is `factor` times as fine. Its middle is as for `centred`, or else at size // 2."""
    for dim in () if factor == 1 else (-2, -1):
        size = kernel.shape[dim]
        half, middle = math.ceil(factor * (size / 2 + LOBES)), (size - 1) / 2 if centres else size // 2
        framed = pad(kernel, (1, 1) if dim == -1 else (0, 0, 1, 1))
        kernel = _sampled(framed, dim, 1 + middle - half / factor, 1 / factor, 2 * half + 1) / factor
    return kernel
