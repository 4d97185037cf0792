"""Zeiss CZI, through Zeiss's pylibCZIrw. Each scene is a series, with its tiles put together."""

import math
from functools import partial
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from costa.images.acquisition import Acquisition, Channel, immersion_index, mode_of, positive
from costa.images.formats.arrays import check_frame_count
from costa.images.formats.extras import require
from costa.images.formats.format import Contents, Format, Source
from costa.images.formats.microscopes.series import joined
from costa.images.stack import Series
from costa.images.streams import Input


def _open(given: Input) -> Contents:
    file = given.enter_context(require("czi").open_czi(str(given.path)))
    bounds, types = file.total_bounding_box_no_pyramid, file.pixel_types
    sizes = {axis: bounds[axis][1] for axis in "BVIRHTCZ" if bounds.get(axis, (0, 1))[1] > 1}
    scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
    check_frame_count(len(scenes) * math.prod(sizes.values()))
    how, shape = _acquisition(ElementTree.fromstring(file.raw_metadata)), tuple(sizes.values())

    def source(scene: int | None, index: tuple[int, ...]) -> Source:
        box, plane = scenes[scene], dict(zip(sizes, index, strict=True))
        channels = "RGB" if types[plane.get("C", 0)].startswith("Bgr") else "L"
        return Source(box.h, box.w, partial(_read, file, box, plane, scene), channels=channels, acquisition=how)

    return joined(
        [
            (Series(shape, "".join(sizes), f"Scene {number}"), [source(scene, index) for index in np.ndindex(shape)])
            for number, scene in enumerate(scenes, 1)
        ]
    )


def _read(file: Any, box: Any, plane: dict[str, int], scene: int | None) -> np.ndarray:
    return file.read(roi=box, plane=plane, scene=scene)[..., ::-1]  # Colours come as BGR.


def _acquisition(root: Element) -> Acquisition:
    def number(path: str, factor: float = 1) -> float | None:
        return positive(root.findtext(f"Metadata/{path}"), factor)

    settings, objective = "Information/Image/ObjectiveSettings", "Information/Instrument/Objectives/Objective"
    if (used := root.find(f"Metadata/{settings}/ObjectiveRef")) is not None and "'" not in used.get("Id", "'"):
        objective += f"[@Id='{used.get('Id')}']"
    z, y, x = (number(f"Scaling/Items/Distance[@Id='{axis}']/Value", 1e6) for axis in "ZYX")
    return Acquisition(
        spacing=(z, y, x),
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
