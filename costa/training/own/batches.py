"""Batches from a user's own DataLoader."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from costa.errors import CostaError
from costa.training.patches import Batch

# Resizing overshoots [0, 1] a little. Normalized or 8-bit values lie much further out.
MARGIN = 0.25
# Under one level of 8 bits, as when 16-bit files that peak at 150 are divided by 65,535.
BLACK = 1 / 255


def _floats(images: Tensor) -> Tensor:
    return images / 255 if images.dtype == torch.uint8 else images.float()


def images_in(batch: Any) -> Tensor:
    """The clean images, as float32 in [0, 1]: the batch itself, its first item, or its "image" or "x"."""
    if isinstance(batch, Mapping):
        images = batch.get("image", batch.get("x"))
    else:
        images = batch[0] if isinstance(batch, list | tuple) else batch
    if not isinstance(images, Tensor) or images.ndim != 4 or images.shape[1] not in (1, 3):
        found = tuple(images.shape) if isinstance(images, Tensor) else type(batch).__name__
        raise CostaError(
            f'a batch must hold images shaped (B, 1 or 3, H, W), alone, first or under "image", not {found}'
        )
    images = _floats(images)
    low, high = torch.stack(images.aminmax()).tolist()
    if not -MARGIN <= low <= high <= 1 + MARGIN:
        raise CostaError(f"images must be uint8 or lie in [0, 1], but a batch spans {low:.3g} to {high:.3g}")
    if 0 < high < BLACK:
        warnings.warn("a batch stays under 1/255, and trains as black: scale your images to fill [0, 1]", stacklevel=1)
    return images


def examples_in(batch: Any, lone: str) -> dict[str, Any]:
    """The "x", "y" and "params" of x, (x, y), (x, y, params) or a dict of those. A `lone` tensor is "x" or "y".

    As in deepinv's data sets, an x of NaN means that there is none. Labels in the place of y are ignored.
    """
    if isinstance(batch, Mapping):
        found = {"x": batch.get("x", batch.get("image")), "y": batch.get("y"), "params": batch.get("params")}
    else:
        items = list(batch) if isinstance(batch, list | tuple) else [batch]
        params = items.pop() if len(items) > 1 and isinstance(items[-1], Mapping) else None
        items = items[:1] + [item for item in items[1:2] if not isinstance(item, Tensor) or item.ndim > 1]
        found = dict(zip([lone] if len(items) == 1 else "xy", items, strict=True)) | {"params": params}
    x, y = found.pop("x", None), found.pop("y", None)
    if isinstance(x, Tensor) and not x.isnan().all():
        if x.ndim not in (4, 5):
            raise CostaError(
                f"x must be shaped (B, C, H, W) or (B, C, D, H, W), not {tuple(x.shape)}. "
                "For y alone, pass one of deepinv's self-supervised losses"
            )
        found["x"] = _floats(x)
    if isinstance(y, Tensor):
        found["y"] = y if y.is_complex() else _floats(y)
    elif y is not None and all(isinstance(part, Tensor) for part in y):
        found["y"] = y
    if found.keys() == {"params"}:
        raise CostaError(f"a batch must be x, (x, y), y, or a dict of those, not {type(batch).__name__}")
    return found


def _seeded(patches: Tensor, key: list[int]) -> Batch:
    shared, *seeds = np.random.default_rng(key).integers(2**62, size=len(patches) + 1).tolist()
    return Batch(patches=patches, seeds=seeds, shared_seed=shared)


def as_batch(batch: Any, key: list[int]) -> Batch:
    """On the CPU, with seeds that follow from `key`."""
    return _seeded(255 * images_in(batch).cpu().permute(0, 2, 3, 1), key)


def as_drawn_batch(examples: dict[str, Any], key: list[int]) -> Batch:
    """The same for what `examples_in` found, of which nothing more is to be drawn."""
    first = examples["x"] if "x" in examples else examples["y"]
    batch = _seeded(torch.empty(len(first if isinstance(first, Tensor) else first[0]), 0), key)
    batch["drawn"] = examples
    return batch
