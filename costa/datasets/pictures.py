"""The pictures of a data set, as training and evaluation take them."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import interpolate

from costa.datasets.white_level import as_bytes, as_floats
from costa.errors import CostaError
from costa.images.reading import read_samples
from costa.images.tensors import displayable


def load_picture(path: Path, crop: int | None = None, colours: int = 3, resize: int | None = None) -> Tensor:
    """A batch of one, in RGB or grey. The shorter side is brought to `resize`, and then the middle is cut out."""
    x = torch.from_numpy(as_floats(read_samples(path)[0]))[None]
    if resize is not None:
        size = [round(length * resize / min(x.shape[2:])) for length in x.shape[2:]]
        x = interpolate(x, size, mode="bilinear", antialias=True)
    if crop is not None:
        height, width = x.shape[2:]
        if crop > min(height, width):
            raise CostaError(f"{path} is {width}×{height}, too small for a crop of {crop}")
        x = x.narrow(2, (height - crop) // 2, crop).narrow(3, (width - crop) // 2, crop)
    return (x.expand(-1, 3, -1, -1) if colours == 3 else x.mean(1, keepdim=True)).contiguous()


def load_bytes(path: Path, resize: int | None = None) -> NDArray[np.uint8]:
    """The same as (H, W, 3) bytes."""
    return as_bytes(read_samples(path)[0]) if resize is None else displayable(load_picture(path, resize=resize)[0])
