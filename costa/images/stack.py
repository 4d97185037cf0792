"""Every image of a file, in the file's own type."""

from dataclasses import dataclass

import numpy as np

from costa.images.metadata import Metadata
from costa.images.source import Arrangement


@dataclass(frozen=True, eq=False)
class Frame:
    samples: np.ndarray
    """Upright, (H, W, C), with the channels that the metadata names."""
    metadata: Metadata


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
