"""An OME-Zarr is made in three steps: its finest level, its pyramid, and last the metadata that makes it an image."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Self

import numpy as np

from costa.atomic import scratch_folder
from costa.images.acquisition import Channel
from costa.images.formats.extras import require
from costa.images.formats.tiff.new_ome import new_ome
from costa.images.formats.zarr.arrays import ZarrPlanes, open_array
from costa.images.formats.zarr.attributes import attributes_of
from costa.images.formats.zarr.reading import OME_XML
from costa.images.formats.zarr.replacing import put_in_place
from costa.images.metadata import Kept
from costa.images.stack import Frame, Stack

VOLUME_CHUNK, PLANE_CHUNK = (32, 256, 256), (1, 512, 512)
# A new pyramid halves rows and columns until they fit this.
TOP_SIDE = 512


def _axes(stack: Stack) -> tuple[str, tuple[int, ...]] | None:
    """The store's outer axes, and which of the stack's they are. Those without a name take one that is free."""
    shape, letters = stack.arrangement.shape, stack.arrangement.named("ZTC")
    if Kept.ZARR in stack.arrangement.headers:
        return stack.arrangement.axes, tuple(range(len(shape)))
    order = tuple(letters.index(letter) for letter in "TCZ" if letter in letters)
    if stack.arrangement.series or any(length > 1 for axis, length in enumerate(shape) if axis not in order):
        return None
    return "".join(letters[axis] for axis in order), order


def _grey(stack: Stack) -> Stack:
    """Colours become the axis of channels."""
    if (count := stack.frames[0].samples.shape[2]) == 1:
        return stack
    shape, axes = stack.arrangement.shape, stack.arrangement.named("")
    frames = [Frame(frame.samples[..., n : n + 1], frame.metadata) for frame in stack.frames for n in range(count)]
    return Stack(frames, replace(stack.arrangement, shape=(*shape, count), axes=axes + "C"))


def refusal(stack: Stack) -> str | None:
    return None if _axes(_grey(stack)) else "several series, or axes beyond time, channel and depth"


def _shapes(stack: Stack, finest: tuple[int, ...]) -> list[tuple[int, ...]]:
    if header := stack.arrangement.headers.get(Kept.ZARR):
        zoom = np.divide(finest, header.shapes[0])
        return [tuple(np.rint(zoom * shape).astype(int).tolist()) for shape in header.shapes]
    shapes = [finest]
    while max(shapes[-1][-2:]) > TOP_SIDE and min(shapes[-1][-2:]) > 1:
        shapes.append((*finest[:-2], *(length // 2 for length in shapes[-1][-2:])))
    return shapes


def _reduce(finer: Path, coarser: Path, corner: tuple[int, ...]) -> None:
    """One chunk, as local means."""
    source, target = open_array(finer), open_array(coarser, "r+")
    factors = [max(round(old / new), 1) for old, new in zip(source.shape, target.shape, strict=True)]
    region = tuple(slice(at, min(at + n, end)) for at, n, end in zip(corner, target.chunks, target.shape, strict=True))
    places = [
        np.arange(f * r.start, f * r.stop).clip(max=n - 1)
        for f, r, n in zip(factors, region, source.shape, strict=True)
    ]
    values = source[tuple(slice(int(each[0]), int(each[-1]) + 1) for each in places)]
    for axis, (factor, each) in enumerate(zip(factors, places, strict=True)):
        parts = [values.take(each[n::factor] - each[0], axis) for n in range(factor)]
        values = np.mean(parts, 0, np.promote_types(values.dtype, np.float32))
    target[region] = (values if target.dtype.kind == "f" else np.rint(values)).astype(target.dtype)


@dataclass(frozen=True, eq=False)
class NewStore:
    path: Path
    stack: Stack
    letters: str
    shapes: list[tuple[int, ...]]
    finest: ZarrPlanes

    @classmethod
    def begin(cls, path: Path, stack: Stack, chunk: tuple[int, ...]) -> Self:
        """Only the shape and the metadata of the stack are read. A store that was begun keeps its chunks."""
        axes, samples, outer = _axes(stack), stack.frames[0].samples, stack.arrangement.shape
        assert axes is not None
        (letters, order), header = axes, stack.arrangement.headers.get(Kept.ZARR)
        order = header.order if header else (*order, len(outer), len(outer) + 1)
        shapes = _shapes(stack, tuple((*outer, *samples.shape[:2])[axis] for axis in order))
        chunks = [*(chunk[0] if letter == "Z" else 1 for letter in letters), *chunk[1:]]
        chunks = [chunks[axis] for axis in order] if header else chunks
        zarr_format = header.zarr_format if header else 2
        style: dict[str, object] = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        if header and zarr_format == 3:
            style = {"dimension_names": [axis["name"] for axis in header.ome["multiscales"][0]["axes"]]}
        group = require("zarr").open_group(path, mode="a", zarr_format=zarr_format)
        for name, shape in ((str(number), shape) for number, shape in enumerate(shapes)):
            if name not in group:
                group.create_array(
                    name, shape=shape, dtype=samples.dtype, chunks=tuple(map(min, chunks, shape)), **style
                )
        size = samples.shape[0], samples.shape[1]
        return cls(path, stack, letters, shapes, ZarrPlanes(path / "0", size, samples.dtype, outer, order))

    def reductions(self) -> Iterator[Iterator[Callable[[], None]]]:
        """The work for each level of the pyramid, which needs the level before it whole."""
        for finer, coarser in pairwise(self.path / str(number) for number in range(len(self.shapes))):
            array = open_array(coarser)
            corners = product(*(range(0, length, n) for length, n in zip(array.shape, array.chunks, strict=True)))
            yield map(partial(partial, _reduce, finer, coarser), corners)

    def seal(self, provenance: str) -> None:
        top = open_array(self.path / str(len(self.shapes) - 1))
        middle = top[
            tuple(slice(max((n - c) // 2, 0), (n + c) // 2) for n, c in zip(top.shape, top.chunks, strict=True))
        ]
        finite = middle[np.isfinite(middle)]
        shown = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
        attributes = attributes_of(self.stack, self.letters, self.shapes, shown, provenance)
        group = require("zarr").open_group(self.path, mode="r+")
        how = self.stack.acquisition
        if how.descending or how.numerical_aperture or any(each != Channel(name=each.name) for each in how.channels):
            # OME-Zarr's attributes have no place for the optics. They go where bioformats2raw puts them.
            series = {"series": ["."]}
            group.require_group("OME").attrs.update({"ome": series} if "ome" in attributes else series)
            (self.path / OME_XML).write_bytes(new_ome(self.stack, provenance, in_tiff=False)[0])
        group.attrs.update(attributes)


def write_store(path: Path, stack: Stack, provenance: str) -> None:
    stack = _grey(stack)
    with scratch_folder(path) as scratch:
        store = NewStore.begin(scratch / "new", stack, PLANE_CHUNK)
        height, width = store.finest.size
        for plane, frame in enumerate(stack.frames):
            store.finest.write([plane], slice(0, height), slice(0, width), frame.loaded())
        for level in store.reductions():
            for reduce in level:
                reduce()
        store.seal(provenance)
        put_in_place(store.path, path)
