"""Zeiss CZI, through Zeiss's pylibCZIrw. Each scene is a series, with its tiles put together."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import product
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from costa.images.acquisition import Acquisition, Channel, immersion_index, mode_of, positive
from costa.images.formats.arrays import check_frame_count
from costa.images.formats.extras import require
from costa.images.formats.format import Contents, Format, Source
from costa.images.formats.microscopes.series import absent_planes, joined
from costa.images.stack import Series
from costa.images.streams import Input

_AXES = "BVIRHTCZ"


def _open(given: Input) -> Contents:
    file = given.enter_context(require("czi").open_czi(str(given.path)))
    boxes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
    tiles = _tile_counts(file)
    how = _acquisition(ElementTree.fromstring(file.raw_metadata))
    several = []
    for number, (scene, box) in enumerate(boxes.items(), 1):
        # Each scene has its own range on each axis, which need not start at 0.
        along = zip(_AXES, *tiles[scene], strict=True)
        ranges = {axis: range(min(indices), max(indices) + 1) for axis, *indices in along}
        sizes = {axis: len(indices) for axis, indices in ranges.items() if len(indices) > 1}
        check_frame_count(len(boxes) * math.prod(sizes.values()))
        own = replace(how, channels=how.channels[ranges["C"].start : ranges["C"].stop] or how.channels)
        planes = (dict(zip(_AXES, index, strict=True)) for index in product(*ranges.values()))
        sources = [_source(file, box, plane, scene, own) for plane in planes]
        several.append((Series(tuple(sizes.values()), "".join(sizes), f"Scene {number}"), sources))
    total = sum(len(sources) for _, sources in several)
    absent = total - sum(map(len, tiles.values()))
    mosaic = any(max(counts.values()) > 1 for counts in tiles.values())  # Its tiles may leave holes.
    return joined(several, absent_planes(absent, total), fill=0 if absent or mosaic else None)


def _tile_counts(file: Any) -> dict[int | None, Counter[tuple[int, ...]]]:
    """For each scene, how many tiles each of its planes has."""
    counts = defaultdict[int | None, Counter[tuple[int, ...]]](Counter)

    def count(_: int, block: Any) -> bool:
        place = block.coordinate.to_dict()
        counts[place.get("S")][tuple(place.get(axis, 0) for axis in _AXES)] += 1
        return True

    file.enumerate_subblocks_subset(count, only_layer0=True)
    return counts


def _source(file: Any, box: Any, plane: dict[str, int], scene: int | None, how: Acquisition) -> Source:
    kind = file.get_channel_pixel_type(plane["C"])

    def decode() -> np.ndarray:
        return file.read(roi=box, plane=plane, scene=scene, pixel_type=kind)[..., ::-1]  # Colours come as BGR.

    return Source(box.h, box.w, decode, channels="RGB" if kind.startswith("Bgr") else "L", acquisition=how)


def _acquisition(root: Element) -> Acquisition:
    def number(path: str, factor: float = 1) -> float | None:
        return positive(root.findtext(f"Metadata/{path}"), factor)

    settings, objective = "Information/Image/ObjectiveSettings", "Information/Instrument/Objectives/Objective"
    if (used := root.find(f"Metadata/{settings}/ObjectiveRef")) is not None and "'" not in used.get("Id", "'"):
        objective += f"[@Id='{used.get('Id')}']"
    z, y, x = (number(f"Scaling/Items/Distance[@Id='{axis}']/Value", 1e6) for axis in "ZYX")
    return Acquisition(
        spacing=(z, y, x),
        descending=bool(number("Information/Image/Dimensions/Z/Positions/Interval/Increment", -1)),
        interval=number("Information/Image/Dimensions/T/Positions/Interval/Increment"),
        numerical_aperture=number(f"{objective}/LensNA"),
        immersion_index=number(f"{settings}/RefractiveIndex")
        or immersion_index(root.findtext(f"Metadata/{objective}/Immersion")),
        magnification=number(f"{objective}/NominalMagnification"),
        channels=tuple(map(_channel, root.findall("Metadata/Information/Image/Dimensions/Channels/Channel"))),
    )


def _channel(channel: Element) -> Channel:
    return Channel(
        name=channel.get("Name"),
        emission=positive(channel.findtext("EmissionWavelength")),
        excitation=positive(channel.findtext("ExcitationWavelength")),
        pinhole=positive(channel.findtext("PinholeSize")),
        pinhole_airy=positive(channel.findtext("PinholeSizeAiry")),
        **mode_of(channel.findtext("AcquisitionMode", "")),
    )


CZI = Format(name="CZI", suffixes=(".czi",), magic=rb"ZISRAWFILE", extra="czi", open=_open, successor=".ome.tif")
