"""3×3 convolutions by Winograd's method, which needs a fifth of the products."""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import conv2d

# Under this many pixels, transforming the weights costs more than it saves.
LEAST_PIXELS = 48 * 48


@cache
def _available() -> bool:
    # torch ships NNPACK, but reaches it through conv2d only for large batches without oneDNN.
    return hasattr(torch, "_nnpack_spatial_convolution") and getattr(torch, "_nnpack_available", bool)()


def suits(x: Tensor) -> bool:
    """Whether `conv3x3` takes its fast path, which wants contiguous images and not channels last."""
    plain = type(x) is Tensor and x.device.type == "cpu" and x.dtype == torch.float32
    inferring = not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu") or torch.compiler.is_compiling())
    return plain and inferring and x.shape[2] * x.shape[3] >= LEAST_PIXELS and _available()


def conv3x3(x: Tensor, weight: Tensor, padding: int = 1) -> Tensor:
    if not suits(x):
        return conv2d(x, weight, padding=padding)
    weight = weight.contiguous()
    # NNPACK's path for batches needs several times the memory, and is slower.
    images = [torch._nnpack_spatial_convolution(image[None].contiguous(), weight, None, [padding] * 2) for image in x]
    return images[0] if len(images) == 1 else torch.cat(images)
