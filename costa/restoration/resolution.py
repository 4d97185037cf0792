"""A result at the width that the user chooses, as radio astronomers restore theirs with a clean beam."""

import math

import torch
from torch import Tensor

# A point between pixels is shared by its neighbours, which gives it this variance on average.
OWN_VARIANCE = 1 / 6


def _gaussian(variance: float) -> Tensor:
    reach = math.ceil(4 * math.sqrt(variance))
    return (-torch.arange(-reach, reach + 1.0).square() / (2 * variance)).softmax(0)


def at_resolution(image: Tensor, widths: tuple[float, ...]) -> Tensor:
    """(B, C, *space), blurred so that a point has these full widths at half height. The sum stays."""
    for dim, width in zip(range(image.ndim - 1, 1, -1), (widths * 3)[::-1], strict=False):
        taps = _gaussian(width**2 / (8 * math.log(2)) - OWN_VARIANCE)
        length, blurred = image.shape[dim], torch.zeros_like(image)
        for shift, tap in enumerate(taps.tolist(), -(len(taps) // 2)):
            places = (torch.arange(length, device=image.device) + shift) % (2 * length)
            blurred.add_(image.index_select(dim, places.minimum(2 * length - 1 - places)), alpha=tap)
        image = blurred
    return image
