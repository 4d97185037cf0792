"""Where the samples of a low-resolution photograph sit on the fine grid."""

import torch
from deepinv.physics.functional import bicubic_filter
from torch import Tensor
from torch.nn.functional import conv2d, pad


def resizing_kernel(scale: int) -> Tensor:
    """The antialiasing that image editors apply when they shrink; no blur at scale 1."""
    return bicubic_filter(scale)[0, 0].float() if scale > 1 else torch.ones(1, 1)


def centred(kernel: Tensor, scale: int) -> Tensor:
    """The kernel that, sampled at 0, s, 2s, …, puts the middle of `kernel` in the middle of each s×s cell."""
    if scale == 1:
        return kernel
    offsets = torch.arange(8) - 3.5
    lanczos = (offsets.sinc() * (offsets / 4).sinc()).view(1, 1, 1, -1)
    for _ in range(2):
        # An even length moves the middle by half a pixel, which is what an even scale needs.
        if kernel.shape[1] % 2 != scale % 2:
            kernel = conv2d(kernel[None, None], lanczos / lanczos.sum(), padding=(0, 7))[0, 0]
        kernel = pad(kernel, (0, 2 * ((scale - 1) // 2))).T
    return kernel.contiguous()
