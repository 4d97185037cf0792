"""An OME-Zarr's finest level, with its axes, spacing and channels. A bare Zarr array has axes without names."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from costa.errors import CostaError
from costa.images.acquisition import Acquisition, Channel, micrometres, positive, seconds
from costa.images.formats.arrays import array_sources
from costa.images.formats.extras import require
from costa.images.formats.format import Contents
from costa.images.formats.zarr.arrays import ZarrPlanes, open_array
from costa.images.metadata import Kept, Metadata
from costa.images.regions.lazy import LazyStack, count_planes, lazy_stack
from costa.images.stack import Arrangement
from costa.images.streams import Input

_LETTERS = {"time": "T", "t": "T", "channel": "C", "c": "C", "space": "Z", "z": "Z"}
_UNITS = {"nanometer": "nm", "millimeter": "mm", "centimeter": "cm", "picometer": "pm", "angstrom": "å"}
_UNITS |= {"second": "s", "millisecond": "ms", "microsecond": "usec", "nanosecond": "ns", "minute": "min"}


@dataclass(frozen=True)
class StoreHeader:
    zarr_format: int
    attributes: dict[str, Any]  # of the image's group
    shapes: tuple[tuple[int, ...], ...]  # of its levels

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


def _described(header: StoreHeader) -> tuple[str, Acquisition]:
    """The letters of the outer axes."""
    image, count = header.ome["multiscales"][0], len(header.shapes[0])
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in image.get("axes", "tczyx"[-count:])]
    if len(axes) != count or any(axis.get("type", "space") != "space" for axis in axes[-2:]):
        raise CostaError("its axes do not fit its array, or the last two are not in space")
    letters = "".join(_LETTERS.get(axis.get("type") or axis["name"], "Q") for axis in axes[:-2])
    sizes: dict[str, float | None] = {}
    scales = zip(scale_of(image["datasets"][0], count), scale_of(image, count), strict=True)
    for letter, axis, (own, common) in zip(letters + "YX", axes, scales, strict=True):
        unit = _UNITS.get(name := str(axis.get("unit")), name)
        sizes[letter] = positive(own * common, seconds(unit) if letter == "T" else micrometres(unit))
    channels = tuple(Channel(name=each.get("label")) for each in header.ome.get("omero", {}).get("channels", ()))
    spacing = sizes.get("Z"), sizes["Y"], sizes["X"]
    return letters, Acquisition(spacing=spacing, interval=sizes.get("T"), channels=channels)


def _opened(path: Path) -> tuple[ZarrPlanes, Arrangement, Acquisition]:
    path, node = _image(path)
    arrangement, acquisition = Arrangement(), Acquisition()
    if not hasattr(node, "shape"):
        header = StoreHeader(node.metadata.zarr_format, node.attrs.asdict(), ())
        levels = [level["path"] for level in header.ome["multiscales"][0]["datasets"]]
        header = replace(header, shapes=tuple(node[level].shape for level in levels))
        (letters, acquisition), labels = _described(header), ("its labels",) * (path / "labels").is_dir()
        arrangement = Arrangement(axes=letters, headers={Kept.ZARR: header}, left_out=labels)
        path, node = path / levels[0], node[levels[0]]
    if node.ndim < 2 or 0 in node.shape or node.dtype.kind not in "uif":
        raise CostaError(f"it holds {node.dtype} of shape {node.shape}, which is no image")
    outer = node.shape[:-2]
    regions = ZarrPlanes(path, node.shape[-2:], node.dtype, outer, tuple(range(len(outer))))
    return regions, replace(arrangement, shape=outer), acquisition


def lazy_store(path: Path) -> LazyStack:
    regions, arrangement, acquisition = _opened(path)
    metadata = [Metadata(channels="L", acquisition=acquisition)] * count_planes(regions.outer)
    return LazyStack(regions, lazy_stack(regions, metadata, arrangement))


def open_store(given: Input) -> Contents:
    regions, arrangement, acquisition = _opened(given.path)
    sources = array_sources((*regions.outer, *regions.size), lambda: open_array(regions.path)[...], "HW")
    return Contents([replace(source, acquisition=acquisition) for source in sources], arrangement)
