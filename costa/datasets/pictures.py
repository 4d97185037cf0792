"""The pictures of a data set, as training and evaluation take them."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import interpolate

from costa.datasets.narrow_range import narrow_white
from costa.errors import CostaError
from costa.images.levels import find_levels, normalise
from costa.images.reading import read_samples


def _whole(path: Path, resize: int | None) -> Tensor:
    samples = read_samples(path)[0]
    x = torch.from_numpy(normalise(samples, *find_levels(samples)))[None]
    if samples.dtype == np.uint16 and (white := narrow_white(samples)):
        x = (x * (65535 / white)).clamp(max=1)
    if resize is None:
        return x
    size = [round(length * resize / min(x.shape[2:])) for length in x.shape[2:]]
    return interpolate(x, size, mode="bilinear", antialias=True)


def load_picture(path: Path, crop: int | None = None, colours: int = 3, resize: int | None = None) -> Tensor:
    """A batch of one, in RGB or grey. The shorter side is brought to `resize`, and then the middle is cut out."""
    x = _whole(path, resize)
    if crop is not None:
        height, width = x.shape[2:]
        if crop > min(height, width):
            raise CostaError(f"{path} is {width}×{height}, too small for a crop of {crop}")
        x = x.narrow(2, (height - crop) // 2, crop).narrow(3, (width - crop) // 2, crop)
    return (x.expand(-1, 3, -1, -1) if colours == 3 else x.mean(1, keepdim=True)).contiguous()


def load_bytes(path: Path, resize: int | None = None) -> NDArray[np.uint8]:
    """The same as (H, W, 3) bytes. A plain 8-bit file goes the quick way."""
    if resize is None and (samples := read_samples(path)[0]).dtype == np.uint8:
        return np.require(np.dstack([samples] * 3) if samples.shape[2] == 1 else samples, requirements=["C", "W"])
    x = load_picture(path, resize=resize)[0].nan_to_num(0).clamp(0, 1)
    return x.mul(255).round().byte().permute(1, 2, 0).contiguous().numpy()
