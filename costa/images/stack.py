"""Every image of a file, in the file's own type, and how they belong together."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from costa.images.acquisition import Acquisition
from costa.images.metadata import Kept, Metadata


def placeholder(size: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Grey samples that take no memory, for a frame of which only the size and the type matter."""
    return np.broadcast_to(np.zeros((), dtype), (*size, 1))


@dataclass(frozen=True, eq=False, slots=True)
class Frame:
    samples: np.ndarray
    """Upright, (H, W, C), with the channels that the metadata names."""
    metadata: Metadata
    read: Callable[[], np.ndarray] | None = None
    """Gives the samples of a frame that stays on disk. `samples` is then a placeholder."""

    def loaded(self) -> np.ndarray:
        return self.samples if self.read is None else self.read()


@dataclass(frozen=True)
class Series:
    """One of several acquisitions in a file. Its frames follow those of the one before."""

    shape: tuple[int, ...]
    axes: str
    name: str = ""


@dataclass(frozen=True, kw_only=True)
class Arrangement:
    shape: tuple[int, ...] = ()
    """The axes that run over the images."""
    axes: str = ""
    """A letter for each, if the file says what they are: T for time, C for channel, Z for depth, Q for unknown."""
    series: tuple[Series, ...] = ()
    """If there are several. `shape` then just counts the images."""
    headers: Mapping[Kept, Any] = field(default_factory=dict)
    """What the file says as a whole, as its format's library holds it."""
    left_out: tuple[str, ...] = ()
    """What the file holds that no result keeps."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def named(self, names: str) -> str:
        """A letter for each axis. From the last, those that have none take the `names` that are free, or else Q."""
        letters = list((self.axes or "Q" * len(self.shape)).replace("I", "Q"))
        unnamed = [axis for axis, letter in enumerate(letters) if letter == "Q" and self.shape[axis] > 1]
        for axis, name in zip(unnamed[::-1], (name for name in names if name not in self.axes), strict=False):
            letters[axis] = name
        return "".join(letters)


@dataclass(frozen=True)
class Volume:
    planes: list[int]
    """Numbers in `Stack.planes`, along Z."""
    channel: int
    acquisition: Acquisition


@dataclass(frozen=True, eq=False)
class Stack:
    """A photograph is a stack of one frame."""

    frames: list[Frame]
    arrangement: Arrangement = Arrangement()

    @property
    def planes(self) -> list[tuple[int, slice]]:
        """The frame and the channels of each grey or RGB image."""
        return [(index, part) for index, frame in enumerate(self.frames) for part in frame.metadata.parts]

    @property
    def uniform(self) -> bool:
        return len({(frame.samples.shape, frame.samples.dtype) for frame in self.frames}) == 1

    @property
    def acquisition(self) -> Acquisition:
        return self.frames[0].metadata.acquisition

    @property
    def series(self) -> list["Stack"]:
        """A stack for each acquisition. They share their frames with this one."""
        stacks, start = [], 0
        for series in self.arrangement.series:
            frames = self.frames[start : (start := start + math.prod(series.shape))]
            stacks.append(Stack(frames, replace(self.arrangement, shape=series.shape, axes=series.axes, series=())))
        return stacks or [self]

    @property
    def volumes(self) -> list[Volume]:
        """Each plane once. Depth is Z, or else the last axis without a name; with neither, a volume is one plane."""
        volumes, start = [], 0
        for series in self.series:
            shape, count = series.arrangement.shape, len(series.planes)
            axes = series.arrangement.named("Z")
            if not series.uniform:
                shape, axes = (count,), "T"
            numbers = np.arange(start, start := start + count).reshape(*shape, -1)
            indices, parts = np.indices(numbers.shape), numbers.shape[-1]
            channels = indices[-1] + (parts * indices[axes.index("C")] if "C" in axes else 0)
            depth = axes.find("Z")
            rows = (
                np.moveaxis(each, depth, -1).reshape(-1, shape[depth] if depth >= 0 else 1)
                for each in (numbers, channels)
            )
            volumes += [Volume(row.tolist(), int(of[0]), series.acquisition) for row, of in zip(*rows, strict=True)]
        return volumes

    def array(self) -> np.ndarray:
        """A uniform stack as one array, with the axes that it came with."""
        arrays = [_laid_out(frame) for frame in self.frames]
        whole = arrays[0] if len(arrays) == 1 else np.stack(arrays)
        return whole.reshape(*self.arrangement.shape, *arrays[0].shape)


def _laid_out(frame: Frame) -> np.ndarray:
    samples, layout = frame.samples, frame.metadata.layout
    if layout == "CHW":
        return np.moveaxis(samples, -1, 0)
    return samples[..., 0] if layout == "HW" and samples.shape[2] == 1 else samples
