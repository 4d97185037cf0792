"""The user's --mask: which pixels were measured."""

from pathlib import Path

import numpy as np

from costa.errors import CostaError
from costa.images.formats.photos.jpeg import quantization_step
from costa.images.reading import read_stack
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


def inversion_warning(mask: list[np.ndarray]) -> list[str]:
    if (hidden := 1 - sum(map(np.count_nonzero, mask)) / sum(plane.size for plane in mask)) <= MOSTLY_HIDDEN:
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
    # Black strokes on a transparent ground have their shape in alpha alone.
    return marked & opaque if (marked & opaque).any() or opaque.all() else opaque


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
        height, width = frames[index].samples.shape[:2]
        if wrong := next((plane.shape for plane in planes if plane.shape != (height, width)), None):
            raise CostaError(f"the mask {name} is {wrong[1]}×{wrong[0]}, but the image is {width}×{height}")
        chosen.append(planes)
    return chosen
