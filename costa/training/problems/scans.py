"""Slices of medical scans, as clean scenes for MRI and tomography."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from costa.datasets.locate import find_file, find_images
from costa.datasets.pictures import load_picture
from costa.images.reading import read_stack

# The slices of a volume that are fainter than this, beside its fullest, are left out.
EMPTY = 0.3


@cache
def slices_of(name: str) -> list[Tensor]:
    """Each (H, W): of a folder of images, or of a volume's file along each of its axes."""
    if not Path(name).suffix:
        return [load_picture(file, colours=1)[0, 0] for file in find_images(name)]
    frames = read_stack(Path(find_file(name))).frames
    volume = torch.from_numpy(np.stack([frame.samples.mean(2, dtype=np.float32) for frame in frames]))
    slices = [each for axis in range(3 if len(volume) > 1 else 1) for each in volume.unbind(axis)]
    fullest = max(each.mean() for each in slices)
    return [each for each in slices if each.mean() >= EMPTY * fullest]


def scan(names: tuple[str, ...], side: int, rng: np.random.Generator) -> Tensor:
    """(1, 1, side, side), with values to 1: a whole slice, or a part at up to its own resolution."""
    slices = slices_of(names[rng.integers(len(names))])
    image = slices[rng.integers(len(slices))].rot90(int(rng.integers(4)))
    image = pad(image, [max(image.shape) - image.shape[1], 0, max(image.shape) - image.shape[0], 0])
    part = min(len(image), round(side * max(len(image) / side, 1) ** (rng.random() ** 2)))
    top, left = (int(rng.triangular(0, 0.5, 1) * (len(image) - part)) for _ in range(2))
    x = interpolate(image[None, None, top : top + part, left : left + part], side, mode="bicubic", antialias=True)
    return (x.clamp(min=0) / x.max().clamp(min=0.2 * image.max().item() + 1e-9)) ** rng.uniform(0.7, 1.5)
