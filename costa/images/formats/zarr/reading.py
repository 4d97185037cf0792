"""An OME-Zarr's finest level, with its axes, spacing and channels. A bare Zarr array has axes without names."""

from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from costa.errors import CostaError
from costa.images.acquisition import Acquisition, Channel, micrometres, positive, seconds
from costa.images.formats.arrays import array_sources
from costa.images.formats.extras import require
from costa.images.formats.format import Contents
from costa.images.formats.tiff.ome import acquisitions
from costa.images.formats.zarr.arrays import ZarrPlanes, is_store
from costa.images.formats.zarr.gaps import find_gaps
from costa.images.metadata import Kept, Metadata
from costa.images.regions.lazy import LazyStack, lazy_stack
from costa.images.stack import Arrangement
from costa.images.streams import Input

OME_XML = "OME/METADATA.ome.xml"
_LETTERS = {"time": "T", "t": "T", "channel": "C", "c": "C", "space": "Z", "z": "Z", "y": "Z", "x": "Z"}
_UNITS = {"nanometer": "nm", "millimeter": "mm", "centimeter": "cm", "picometer": "pm", "angstrom": "å"}
_UNITS |= {"second": "s", "millisecond": "ms", "microsecond": "usec", "nanosecond": "ns", "minute": "min"}


@dataclass(frozen=True)
class StoreHeader:
    zarr_format: int
    attributes: dict[str, Any]  # of the image's group
    shapes: tuple[tuple[int, ...], ...]  # of its levels
    order: tuple[int, ...] = ()  # as in `ZarrPlanes`

    @property
    def ome(self) -> dict[str, Any]:
        return self.attributes.get("ome", self.attributes)


def scale_of(entry: dict[str, Any], count: int) -> list[float]:
    steps = entry.get("coordinateTransformations", ())
    return next((step["scale"] for step in steps if "scale" in step), [1.0] * count)


def _image(path: Path) -> tuple[Path, Any]:
    node = require("zarr").open(path, mode="r")
    if hasattr(node, "shape") or (ome := node.attrs.get("ome", node.attrs)).get("multiscales"):
        return path, node
    if "bioformats2raw.layout" in ome and "0" in node and "1" not in node:
        return _image(path / "0")
    if "plate" in ome or "well" in ome or "bioformats2raw.layout" in ome:
        inside = "A/1/0" if "plate" in ome else "0"
        raise CostaError(f"it holds several images: name the folder of one, such as {path.name}/{inside}")
    raise CostaError("it is a Zarr group with no OME image in it, or its writing was not finished")


def _axes(header: StoreHeader) -> list[dict[str, Any]]:
    count = len(header.shapes[0])
    stated = header.ome["multiscales"][0].get("axes", "tczyx"[-count:])
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in stated]
    if len(axes) != count or [_letter(axis) for axis in axes].count("Z") not in (2, 3):
        raise CostaError("its axes do not fit its array, or it has neither two nor three in space")
    return axes


def _letter(axis: dict[str, Any]) -> str:
    """Z for any axis in space."""
    return _LETTERS.get(axis.get("type") or axis["name"].lower(), "Q")


def _stack_axes(axes: list[dict[str, Any]]) -> list[int]:
    """The array's axes in the stack's order. Rows and columns come last, and are found by name if they have one."""
    space = {axis["name"].lower(): number for number, axis in enumerate(axes) if _letter(axis) == "Z"}
    names = sorted(space, reverse=True) if space.keys() <= {*"zyx"} else list(space)
    plane = [space[name] for name in names[-2:]]
    return [number for number in range(len(axes)) if number not in plane] + plane


def _acquisition(header: StoreHeader, axes: list[dict[str, Any]], letters: str, recorded: Acquisition) -> Acquisition:
    """`letters` names the array's axes. What the attributes state goes before what was `recorded` as OME-XML."""
    image = header.ome["multiscales"][0]
    sizes = dict(zip("ZYXT", (*recorded.spacing, recorded.interval), strict=True))
    scales = zip(scale_of(image["datasets"][0], len(axes)), scale_of(image, len(axes)), strict=True)
    for letter, axis, (own, common) in zip(letters, axes, scales, strict=True):
        unit = _UNITS.get(name := str(axis.get("unit")), name)
        if size := positive(own * common, seconds(unit) if letter == "T" else micrometres(unit)):
            sizes[letter] = size
    named = tuple(Channel(name=each.get("label")) for each in header.ome.get("omero", {}).get("channels", ()))
    spacing = sizes["Z"], sizes["Y"], sizes["X"]
    return replace(recorded, spacing=spacing, interval=sizes["T"], channels=recorded.channels or named)


def _recorded(image: Path) -> Acquisition:
    """From the OME-XML that bioformats2raw keeps at the root of a store, for all of its images."""
    for root in takewhile(is_store, (image := image.resolve(), *image.parents)):
        if (file := root / OME_XML).is_file():
            found, name = acquisitions(file.read_bytes()), image.relative_to(root).as_posix()
            listed = require("zarr").open_group(file.parent, mode="r").attrs if is_store(file.parent) else {}
            names = listed.get("ome", listed).get("series") or map(str, range(len(found)))
            return dict(zip(names, found, strict=False)).get(name, Acquisition())
    return Acquisition()


def lazy_store(path: Path) -> LazyStack:
    path, node = _image(path)
    arrangement, acquisition = Arrangement(), Acquisition()
    if hasattr(node, "shape"):
        stacked = list(range(node.ndim))
    else:
        header = StoreHeader(node.metadata.zarr_format, node.attrs.asdict(), ())
        levels = [level["path"] for level in header.ome["multiscales"][0]["datasets"]]
        header = replace(header, shapes=tuple(node[level].shape for level in levels))
        stacked = _stack_axes(axes := _axes(header))
        header = replace(header, order=tuple(np.argsort(stacked).tolist()))
        letters = "".join(_letter(axes[number]) for number in stacked[:-2])
        acquisition = _acquisition(header, axes, "".join((letters + "YX")[n] for n in header.order), _recorded(path))
        labels = ("its labels",) * (path / "labels").is_dir()
        arrangement = Arrangement(axes=letters, headers={Kept.ZARR: header}, left_out=labels)
        path, node = path / levels[0], node[levels[0]]
    if node.ndim < 2 or 0 in node.shape or node.dtype.kind not in "uif":
        raise CostaError(f"it holds {node.dtype} of shape {node.shape}, which is no image")
    *outer, height, width = (node.shape[axis] for axis in stacked)
    regions = ZarrPlanes(path, (height, width), node.dtype, tuple(outer), tuple(np.argsort(stacked).tolist()))
    blanks, warnings = find_gaps(node, path, stacked[:-2])
    metadata = {blank: Metadata(channels="L", acquisition=acquisition, blank=blank) for blank in set(blanks)}
    arrangement = replace(arrangement, shape=regions.outer, warnings=warnings)
    return LazyStack(regions, lazy_stack(regions, [metadata[blank] for blank in blanks], arrangement))


def open_store(given: Input) -> Contents:
    lazy = lazy_store(given.path)
    frames, arrangement = lazy.stack.frames, lazy.stack.arrangement
    shape = (*arrangement.shape, *lazy.regions.size)

    def load() -> np.ndarray:
        return lazy.regions.read(range(len(frames)), slice(None), slice(None)).reshape(shape)

    planes = array_sources(shape, load, "HW")
    sources = [replace(plane, **vars(frame.metadata)) for plane, frame in zip(planes, frames, strict=True)]
    return Contents(sources, arrangement)
