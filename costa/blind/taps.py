"""Operations on a kernel's taps. Kernels here are square, of odd size, and sum to 1."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import conv2d, pad


def offsets(kernel: Tensor) -> Tensor:
    return torch.arange(len(kernel)).to(kernel) - len(kernel) // 2


def normalized(kernel: Tensor) -> Tensor:
    """A kernel with nothing left in it becomes the identity."""
    total = kernel.sum()
    return kernel / total if total > 0 else resized(kernel.new_ones(1, 1), len(kernel))


def resized(kernel: Tensor, size: int) -> Tensor:
    """Padded or cut about its centre."""
    return pad(kernel, ((size - len(kernel)) // 2,) * 4)


def extent(kernel: Tensor) -> int:
    """The smallest size that holds every tap."""
    return 2 * int((kernel.nonzero() - len(kernel) // 2).abs().max()) + 1


def spread(kernel: Tensor) -> float:
    """The number of equal taps that would have the same energy."""
    return 1 / kernel.square().sum().item()


def smoothed(kernel: Tensor) -> Tensor:
    weights = kernel.new_tensor([0.25, 0.5, 0.25])
    return conv2d(kernel[None, None], weights.outer(weights)[None, None], padding=1)[0, 0]


def enlarged(kernel: Tensor, factor: float) -> Tensor:
    places = offsets(kernel.new_empty(int(factor * (len(kernel) + 1)) | 1))
    weights = (1 - (places[:, None] / factor - offsets(kernel)).abs()).clamp(min=0)
    return normalized(weights @ kernel @ weights.T)


def _centroid(kernel: Tensor) -> Tensor:
    return torch.stack([kernel.sum(1), kernel.sum(0)]) @ offsets(kernel)


def roughly_centred(kernel: Tensor) -> Tensor:
    """Moved by whole pixels, which keeps its shape. It grows so as to lose no tap."""
    down, right = _centroid(kernel).round().long().tolist()
    room = max(abs(down), abs(right))
    return pad(kernel, (room - right, room + right, room - down, room + down))


def centred(kernel: Tensor) -> Tensor:
    """With its centroid on the middle tap, so that restoring does not move the picture."""
    kernel = roughly_centred(kernel)
    kernel = resized(kernel, len(kernel) + 2)
    for _ in range(2):  # dropping the negative lobes moves it a little
        distances = offsets(kernel)[:, None] - offsets(kernel) + _centroid(kernel).view(2, 1, 1)
        down, right = distances.sinc() * (distances / 3).sinc() * (distances.abs() < 3)
        kernel = normalized((down @ kernel @ right.T).clamp(min=0) * (smoothed(kernel) > 0))
    return kernel


def pruned(kernel: Tensor, faintest: float, lightest: float) -> Tensor:
    """Without the haze under `faintest` of its peak, and the specks that weigh less than `lightest`."""
    kernel = normalized(kernel)
    soft = smoothed(kernel)
    labels = ndimage.label((soft > faintest * soft.max()).cpu().numpy())[0]
    weights = np.bincount(labels.ravel(), kernel.cpu().numpy().ravel())
    weights[0] = 0
    return normalized(kernel * torch.from_numpy((weights >= min(lightest, weights.max()))[labels]).to(kernel))


def likeness(first: Tensor, second: Tensor) -> float:
    """The cosine between two kernels at their best shift, blind to fractions of a pixel."""
    shape = (len(first) + len(second) + 4,) * 2
    a, b = (smoothed(resized(kernel, len(kernel) + 2)) for kernel in (first, second))
    return (irfft2(rfft2(a, s=shape) * rfft2(b, s=shape).conj(), s=shape).max() / (a.norm() * b.norm())).item()
