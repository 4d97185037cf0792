"""The user's --mask: which pixels were measured."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np

from costa.errors import CostaError
from costa.images.formats.photos.jpeg import quantization_step
from costa.images.reading import read_stack
from costa.images.regions.lazy import Regions
from costa.images.regions.opening import open_lazily
from costa.images.stack import Frame, Stack
from costa.restoration.files.pieces import as_planes

MOSTLY_HIDDEN = 0.8


def read_mask(path: Path, deep: bool = False) -> list[np.ndarray]:
    """Boolean (H, W) planes, in the file's order. An array has one for each channel, and a picture has one."""
    mask = read_stack(path)
    frames = (as_planes(mask) if deep else mask).frames
    if path.suffix.lower() == ".npy":
        return [_nonzero(plane) for frame in frames for plane in np.moveaxis(frame.samples, 2, 0)]
    lossy = quantization_step(path) > 0
    return [_drawn(frame, part, lossy) for frame in frames for part in frame.metadata.parts]


def inversion_warning(mask: Iterable[np.ndarray]) -> list[str]:
    measured, total = np.array([(np.count_nonzero(part), part.size) for part in mask]).sum(0)
    if (hidden := 1 - measured / total) <= MOSTLY_HIDDEN:
        return []
    rule = "here 0 means not measured, while in astronomers' masks it means good"
    return [f"the mask hides {hidden:.1%} of the pixels, so it is probably inverted: {rule}"]


def _nonzero(samples: np.ndarray) -> np.ndarray:
    return np.abs(samples) > 0 if samples.dtype.kind == "f" else samples != 0


def _drawn(frame: Frame, part: slice, lossy: bool) -> np.ndarray:
    colour = frame.samples[..., part]
    # JPEG leaves ripples in the black beside every edge.
    marked = np.asarray((colour > colour.max() // 2 if lossy else _nonzero(colour)).any(2))
    if frame.metadata.alpha is None:
        return marked
    opaque = frame.samples[..., frame.metadata.alpha] > 0
    # Black strokes on a transparent background have their shape in alpha alone.
    return marked & opaque if (marked & opaque).any() or opaque.all() else opaque


def _check_size(name: Path, size: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if size != wanted:
        raise CostaError(f"the mask {name} is {size[1]}×{size[0]}, but the image is {wanted[1]}×{wanted[0]}")


def masks_for(stack: Stack, mask: list[np.ndarray], name: Path) -> list[list[np.ndarray]]:
    """For each of the stack's planes, one (H, W) mask, or one for each of its colours."""
    frames, count = stack.frames, stack.frames[0].samples.shape[2]
    chosen = []
    for number, (index, part) in enumerate(stack.planes):
        if len(mask) == 1:
            planes = mask
        elif len(mask) == len(stack.planes):
            planes = [mask[number]]
        elif stack.uniform and len(mask) == count * len(frames):
            planes = mask[index * count : (index + 1) * count][part]
        elif len(mask) == len(frames):
            planes = [mask[index]]
        else:
            raise CostaError(f"the mask {name} has {len(mask)} planes, but the image has {len(stack.planes)}")
        for plane in planes:
            _check_size(name, plane.shape, frames[index].samples.shape[:2])
        chosen.append(planes)
    return chosen


@lru_cache(1)
def _held(path: Path, deep: bool, modified: int) -> list[np.ndarray]:
    return read_mask(path, deep)


@dataclass(frozen=True)
class MaskOnDisk:
    """For grey planes that are read by region. So is the mask if it can be, and else each process reads it once."""

    path: Path
    deep: bool
    regions: Regions | None
    is_shared: bool  # one plane serves all

    @classmethod
    def open(cls, path: Path, deep: bool, count: int, size: tuple[int, int]) -> Self:
        path, lazy = path.absolute(), open_lazily(path)
        if lazy and (deep or not lazy.may_be_picture):
            regions, planes, own_size = lazy.regions, len(lazy.stack.frames), lazy.regions.size
        else:
            held = _held(path, deep, path.stat().st_mtime_ns)
            regions, planes, own_size = None, len(held), held[0].shape
        if planes not in (1, count):
            raise CostaError(f"the mask {path} has {planes} planes, but the image has {count}")
        _check_size(path, own_size, size)
        return cls(path, deep, regions, planes == 1)

    def read(self, planes: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        numbers = [0] if self.is_shared else planes
        if self.regions:
            mask = _nonzero(self.regions.read(numbers, rows, columns))
        else:
            held = _held(self.path, self.deep, self.path.stat().st_mtime_ns)
            mask = np.stack([held[number][rows, columns] for number in numbers])
        return mask.repeat(len(planes) // len(numbers), 0)
