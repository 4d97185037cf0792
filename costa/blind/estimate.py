"""One kernel for a picture, from the picture alone."""

import torch
from torch import Tensor
from torch.fft import rfft2
from torch.nn.functional import interpolate, pad

from costa.blind.finding import Finding
from costa.blind.scene import Scene, gradients, gradients_adjoint, transfer
from costa.errors import CostaError

SIDE = 384


def _edges(scene: Scene, kernel: Tensor, weight: float) -> Tensor:
    """The slopes of the picture that explains the scene with the fewest edges (Xu, Zheng and Jia 2013)."""
    blur = transfer(kernel, scene.shape)
    data, x, beta = blur.conj() * rfft2(scene.y), scene.y, 2 * weight
    while beta < 30:
        slopes = gradients(x)
        slopes = slopes * (slopes.square().sum(0) > weight / beta)
        x = scene.image((data + beta * rfft2(gradients_adjoint(slopes))) / (blur.abs() ** 2 + beta * scene.laplacian))
        beta *= 2
    return slopes


@torch.no_grad()
def find_blur(
    y: Tensor,
    size: int | None = None,
    *,
    measured: Tensor | None = None,
    ceiling: float | None = 1.0,
    device: torch.device | None = None,
) -> Finding:
    """The kernel of `y` (1, C, h, w), and whether to use it. `measured` and `ceiling` say which pixels to ignore."""
    if size is not None and not 3 <= size <= min(y.shape[2:]) // 2:
        raise CostaError(f"the kernel's size must lie between 3 and half the picture's shorter side, not {size}")
    seen = y.isfinite() & (y < (ceiling or torch.inf)) & (True if measured is None else measured)
    top, left = (max(length - SIDE, 0) // 2 for length in y.shape[2:])
    part = (..., slice(top, top + SIDE), slice(left, left + SIDE))
    grey, seen = y[part].nan_to_num(0, 0, 0).mean(1, keepdim=True).to(device), seen[part].all(1, keepdim=True)
    size = size or min(31, min(grey.shape[2:]) // 4) | 1
    kernel, weight = pad(grey.new_ones(1, 1), (1, 1, 1, 1)), 4e-3
    for scale in (2 ** (-level / 2) for level in range(10, -1, -1) if size * 2 ** (-level / 2) > 4 or not level):
        small, valid = (
            interpolate(x.to(grey), scale_factor=scale, mode="bilinear", antialias=True) for x in (grey, seen)
        )
        kernel = interpolate(kernel[None, None], int(size * scale) | 1, mode="bilinear")[0, 0]
        scene = Scene(small, valid > 0.9, kernel.shape)
        for _ in range(5):
            kernel = scene.fit_kernel(_edges(scene, kernel / kernel.sum(), weight), kernel / kernel.sum(), 1.0)
            if not kernel.sum() > 0:
                return Finding(torch.ones(1, 1), "featureless")
            kernel, weight = kernel * (kernel > 0.05 * kernel.max()), weight / 1.1
    kernel = (kernel / kernel.sum()).cpu()
    return Finding(torch.ones(1, 1), "sharp") if kernel.max() > 0.15 else Finding(kernel, "blurred", 0.3)


def estimate_kernel(y: Tensor, size: int | None = None) -> Tensor:
    """(B, 1, h, w): the kernel of each image of `y` (B, C, H, W), or the identity for one that is best left alone."""
    kernels = [find_blur(image[None], size).kernel for image in y]
    side = max(len(kernel) for kernel in kernels)
    return torch.stack([pad(kernel, ((side - len(kernel)) // 2,) * 4) for kernel in kernels])[:, None].to(y)
