"""What an OME-Zarr says of a restored stack: the input's own words if it was one, and else those of its acquisition."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from costa.images.formats.zarr.reading import StoreHeader, scale_of
from costa.images.metadata import Kept, Metadata
from costa.images.stack import Stack

FORMAT_VERSION = 1
_TYPES = {"T": "time", "C": "channel"}
# A level of a region's pyramid is left out if it reduces an axis to less.
_SHORTEST = 8
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


def _enlarged(header: StoreHeader, metadata: Metadata) -> dict[str, Any]:
    """Every level keeps its place in the world."""
    header = deepcopy(header)
    del header.ome["multiscales"][1:]
    for number, level in enumerate(header.ome["multiscales"][0]["datasets"]):
        level["path"] = str(number)
        if not metadata.resized or "coordinateTransformations" not in level:
            continue
        steps = {step["type"]: step[step["type"]] for step in level["coordinateTransformations"]}
        scale, shift = steps["scale"], steps.get("translation", [0.0] * len(steps["scale"]))
        for axis, zoom in zip(np.argsort(header.order)[:-3:-1], metadata.zoom, strict=True):
            shift[axis] += metadata.centred * scale[axis] * (1 / zoom - 1) / 2
            scale[axis] /= zoom
        level["coordinateTransformations"] = _transformations(scale, shift)
    return header.attributes


def cropped_header(header: StoreHeader, ranges: Mapping[int, range]) -> StoreHeader:
    """For these ranges along axes of the stack."""
    header, shapes = deepcopy(header), np.array(header.shapes)
    starts, lengths = np.zeros_like(shapes[0]), shapes[0].copy()
    for axis, kept in zip(np.argsort(header.order)[list(ranges)], ranges.values(), strict=True):
        starts[axis], lengths[axis] = kept.start, len(kept)
    factors = np.rint(shapes[0] / shapes).astype(int)
    count = sum(bool(((each == 1) | (lengths // each >= _SHORTEST)).all()) for each in factors)
    levels = header.ome["multiscales"][0]["datasets"]
    del levels[count:]
    offset = starts * scale_of(levels[0], len(starts))
    for level in levels:
        steps = {step["type"]: step[step["type"]] for step in level.get("coordinateTransformations", ())}
        shift = offset + steps.get("translation", 0.0)
        level["coordinateTransformations"] = _transformations(scale_of(level, len(starts)), shift.tolist())
    return replace(header, shapes=tuple(map(tuple, (lengths // factors[:count]).tolist())))


def _transformations(scale: list[float], shift: list[float]) -> list[dict[str, Any]]:
    return [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]


def _new(stack: Stack, letters: str, shapes: list[tuple[int, ...]], shown: tuple[float, float]) -> dict[str, Any]:
    how, dtype, metadata = stack.acquisition, stack.frames[0].samples.dtype, stack.frames[0].metadata
    sizes = dict(zip("ZYX", how.spacing, strict=True)) | {"T": how.interval, "C": None}
    axes = [
        {"name": letter.lower(), "type": _TYPES.get(letter, "space")}
        | ({"unit": "second" if letter == "T" else "micrometer"} if sizes[letter] else {})
        for letter in letters + "YX"
    ]
    finest, levels = np.array([sizes[letter] or 1.0 for letter in letters + "YX"]), []
    offsets = dict(zip("XYZ", metadata.offset, strict=True)) if metadata.origin else {}
    corner = finest * [offsets.get(letter, 0) for letter in letters + "YX"]
    for number, shape in enumerate(shapes):
        scale = finest * 2 ** np.log2(np.divide(shapes[0], shape)).round()
        steps = _transformations(scale.tolist(), (corner + (scale - finest) / 2).tolist())
        levels.append({"path": str(number), "coordinateTransformations": steps})
    attributes: dict[str, Any] = {"multiscales": [{"version": "0.4", "name": "", "axes": axes, "datasets": levels}]}
    names = [channel.name for channel in how.channels]
    if any(names) and len(names) == (shapes[0][letters.index("C")] if "C" in letters else 1):
        least, most = shown if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        window = {"min": least, "max": most, "start": shown[0], "end": shown[1]}
        channels = [
            {"label": name or str(number), "color": _COLOURS[number % len(_COLOURS)], "active": True, "window": window}
            for number, name in enumerate(names)
        ]
        attributes["omero"] = {"channels": channels}
    return attributes


def attributes_of(
    stack: Stack, letters: str, shapes: list[tuple[int, ...]], shown: tuple[float, float], provenance: str
) -> dict[str, Any]:
    """`shown` is the range of values that a viewer begins with."""
    header = stack.arrangement.headers.get(Kept.ZARR)
    attributes = _enlarged(header, stack.frames[0].metadata) if header else _new(stack, letters, shapes, shown)
    earlier = attributes.get("costa", {}).get("history", [])
    return attributes | {"costa": {"format_version": FORMAT_VERSION, "history": [*earlier, provenance]}}
