"""Tensors as something to show."""

import numpy as np
from torch import Tensor


def displayable(image: Tensor) -> np.ndarray:
    """(C, H, W) as 8-bit RGB. Two channels are a complex image, shown by its magnitude."""
    if len(image) == 2:
        image = image.square().sum(0, keepdim=True).sqrt()
    scaled = image.detach().float().nan_to_num(0).clamp(0, 1).mul(255).round().byte()
    return scaled.expand(3, -1, -1).permute(1, 2, 0).contiguous().cpu().numpy()


def stretched(image: Tensor, reference: Tensor) -> Tensor:
    """Into [0, 1] by the values of `reference`: linear near its background, and logarithmic far above it."""
    values = reference.flatten()[:: 1 + reference.numel() // 1_000_000].float()
    low, background, high = values.quantile(values.new_tensor([0.01, 0.5, 0.9995]))
    soft = (3 * (background - low)).maximum(1e-3 * (high - low)).clamp(min=1e-30)
    return ((image - low) / soft).asinh() / (2 * (high - low) / soft).asinh().clamp(min=1)
