"""The pieces of a file that are solved one by one: planes, or volumes for each channel and time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from costa.errors import CostaError
from costa.images.acquisition import Acquisition
from costa.images.cropping import MOST_CHANNELS
from costa.images.stack import Frame, Stack

# Planes, rows and columns of a piece.
Box = tuple[slice, slice, slice]


@dataclass(frozen=True)
class Piece:
    planes: tuple[int, ...]  # numbers in `Stack.planes`, along Z
    channel: int
    acquisition: Acquisition

    @property
    def is_volume(self) -> bool:
        return len(self.planes) > 1


def as_box(axes: Iterable[slice]) -> Box:
    """With two axes, it is one plane."""
    depth, rows, columns = [slice(0, 1), *axes][-3:]
    return depth, rows, columns


def pieces_of(stack: Stack, whole: Callable[[int], bool]) -> list[Piece]:
    """In the file's order. `whole` says for a channel whether its volumes stay whole."""
    pieces = []
    for volume in stack.volumes:
        groups = [volume.planes] if whole(volume.channel) else [[number] for number in volume.planes]
        pieces += [Piece(tuple(group), volume.channel, volume.acquisition) for group in groups]
    return sorted(pieces, key=lambda piece: piece.planes)


def places_of(pieces: list[Piece], stack: Stack) -> list[dict[str, int]]:
    """Where each lies, counted from 0, by the file's letters for its axes if it has any."""
    planes, shape, axes = stack.planes, stack.arrangement.shape, stack.arrangement.axes
    unnamed = ["page"] if len(shape) == 1 else [f"axis{n}" for n in range(len(shape))]
    names = axes if len(set(axes)) == len(shape) else unnamed

    def place(number: int) -> dict[str, int]:
        index, channels = planes[number]
        found = dict(zip(names, map(int, np.unravel_index(index, shape)), strict=True))
        return found | ({"channel": channels.start} if len(stack.frames[index].metadata.parts) > 1 else {})

    ends = ((place(piece.planes[0]), place(piece.planes[-1])) for piece in pieces)
    return [{axis: index for axis, index in first.items() if last[axis] == index} for first, last in ends]


def as_planes(stack: Stack) -> Stack:
    """An array of three axes as Z, Y and X, though its shape looked like that of a picture with channels."""
    metadata = stack.frames[0].metadata
    planes = metadata.layout == "CHW" or (metadata.layout == "HWC" and set(metadata.channels) == {"L"})
    if stack.arrangement.shape or metadata.tiff or len(metadata.channels) < 2 or not planes:
        return stack
    frames = [Frame(plane[..., None], replace(metadata, channels="L", layout="HW")) for plane in stack.array()]
    return Stack(frames, replace(stack.arrangement, shape=(len(frames),)))


def _axes(stack: Stack) -> str:
    return (stack.arrangement.axes or "Q" * len(stack.arrangement.shape)).replace("I", "Q")


def _renamed(stack: Stack, axis: int, letter: str) -> Stack:
    axes = _axes(stack)
    return replace(stack, arrangement=replace(stack.arrangement, axes=axes[:axis] + letter + axes[axis + 1 :]))


def with_channels(stack: Stack, count: int) -> Stack:
    """For that many kernels. An axis of that length that has no name is taken for the channels."""
    channels = 1 + max(volume.channel for volume in stack.volumes)
    if count < 2 or count == channels or count == stack.frames[0].metadata.colours:
        return stack
    unnamed = [n for n, letter in enumerate(_axes(stack)) if letter == "Q" and stack.arrangement.shape[n] == count]
    if channels == 1 and unnamed and not stack.arrangement.series:
        return _renamed(stack, unnamed[0], "C")
    channels = max(channels, stack.frames[0].metadata.colours)
    raise CostaError(
        f"there are {count} kernels for {channels} channel{'s' * (channels > 1)}: give one, or one for each"
    )


def with_depth(stack: Stack) -> tuple[Stack, list[str]]:
    """For a 3-D kernel. Writers often call a lone axis of planes channels or time, so then it is taken for depth."""
    if any(len(volume.planes) > 1 for volume in stack.volumes):
        return stack, []
    long = np.flatnonzero(np.array(stack.arrangement.shape) > 1)
    if len(long) != 1 or stack.arrangement.series or not stack.uniform or len(stack.frames) <= MOST_CHANNELS:
        raise CostaError("the kernel is 3-D, but the image has no Z axis")
    name = "channels" if _axes(stack)[long[0]] == "C" else "times"
    return _renamed(stack, int(long[0]), "Z"), [f"the file calls its planes {name}, but they were taken for depth"]
