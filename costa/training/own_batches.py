"""Batches from a user's own DataLoader."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from costa.errors import CostaError
from costa.training.patches import Batch

# Resizing overshoots [0, 1] a little. Normalized or 8-bit values lie much further out.
MARGIN = 0.25


def images_in(batch: Any) -> Tensor:
    """The clean images, as float32 in [0, 1]: the batch itself, its first item, or its "image"."""
    images = (
        batch.get("image") if isinstance(batch, Mapping) else batch[0] if isinstance(batch, list | tuple) else batch
    )
    if not isinstance(images, Tensor) or images.ndim != 4 or images.shape[1] not in (1, 3):
        found = tuple(images.shape) if isinstance(images, Tensor) else type(batch).__name__
        raise CostaError(
            f'a batch must hold images shaped (B, 1 or 3, H, W), alone, first or under "image", not {found}'
        )
    images = images / 255 if images.dtype == torch.uint8 else images.float()
    low, high = torch.stack(images.aminmax()).tolist()
    if not -MARGIN <= low <= high <= 1 + MARGIN:
        raise CostaError(f"images must be uint8 or lie in [0, 1], but a batch spans {low:.3g} to {high:.3g}")
    return images


def as_batch(batch: Any, key: list[int]) -> Batch:
    """On the CPU, with seeds that follow from `key`."""
    images = images_in(batch).cpu()
    shared, *seeds = np.random.default_rng(key).integers(2**62, size=len(images) + 1).tolist()
    return Batch(patches=255 * images.permute(0, 2, 3, 1), seeds=seeds, shared_seed=shared)
