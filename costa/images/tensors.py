"""Image files as tensors, and tensors as something to show."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from costa.errors import CostaError
from costa.images.reading import read_pixels


def load_image(path: Path, crop: int | None = None, colours: int = 3) -> Tensor:
    """A batch of one: the central `crop`² pixels, in RGB or grey."""
    x = torch.from_numpy(read_pixels(path))[None]
    if crop is not None:
        height, width = x.shape[2:]
        if crop > min(height, width):
            raise CostaError(f"{path} is {width}×{height}, too small for a crop of {crop}")
        top, left = (height - crop) // 2, (width - crop) // 2
        x = x[..., top : top + crop, left : left + crop]
    return (x.expand(-1, 3, -1, -1) if colours == 3 else x.mean(1, keepdim=True)).contiguous()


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
