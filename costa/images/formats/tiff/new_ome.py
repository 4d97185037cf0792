"""OME-XML for a stack that came without any. Its pages lie in the order of its frames."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from costa.images.acquisition import Acquisition, Channel
from costa.images.formats.tiff.descriptions import is_planar
from costa.images.formats.tiff.ome import pixel_type
from costa.images.stack import Frame, Stack

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {"confocal": "LaserScanningConfocalMicroscopy", "widefield": "WideField", None: None}


def new_ome(stack: Stack, creator: str) -> bytes:
    root, images = Element("OME", xmlns=_SCHEMA, Creator=creator or "costa"), list(_images(stack))
    for number, (_, pages, _) in enumerate(images):
        if (how := stack.frames[pages.flat[0]].metadata.acquisition).numerical_aperture or how.immersion_index:
            lens = {"LensNA": how.numerical_aperture, "NominalMagnification": how.magnification}
            _add(_add(root, "Instrument", ID=f"Instrument:{number}"), "Objective", ID=f"Objective:{number}", **lens)
    for number, (name, pages, axes) in enumerate(images):
        frame, image = stack.frames[pages.flat[0]], _add(root, "Image", ID=f"Image:{number}", Name=name or None)
        if (how := frame.metadata.acquisition).numerical_aperture or how.immersion_index:
            _add(image, "InstrumentRef", ID=f"Instrument:{number}")
            _add(image, "ObjectiveSettings", ID=f"Objective:{number}", RefractiveIndex=how.immersion_index)
        _add_pixels(image, number, frame, pages, axes)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + tostring(root)


def _images(stack: Stack) -> Iterator[tuple[str, np.ndarray, str]]:
    """The name of each image, its page numbers along Z, C and T, and their order. Any other axis runs over images."""
    start, names = 0, [series.name for series in stack.arrangement.series] or [""]
    for name, series in zip(names, stack.series, strict=True):
        shape, axes = series.arrangement.shape, series.arrangement.axes or "Q" * len(series.arrangement.shape)
        if not series.uniform:
            shape, axes = (len(series.frames),), "P"
        for letter in "ZTC":  # Axes without a name take those that are free, from the last.
            last = max(axes.rfind("Q"), axes.rfind("I"))
            if letter not in axes and last >= 0:
                axes = axes[:last] + letter + axes[last + 1 :]
        absent = "".join(letter for letter in "TZC" if letter not in axes)
        pages = np.arange(start, start := start + len(series.frames)).reshape(*[1] * len(absent), *shape)
        own = [axis for axis, letter in enumerate(absent + axes) if letter in "ZCT"]
        pages = np.moveaxis(pages, own, (-3, -2, -1))
        for each in pages.reshape(-1, *pages.shape[-3:]):
            yield name, each, "".join((absent + axes)[axis] for axis in own)


def _add_pixels(image: Element, number: int, frame: Frame, pages: np.ndarray, axes: str) -> None:
    (height, width, samples), sizes = frame.samples.shape, dict(zip(axes, pages.shape, strict=True))
    how: Acquisition = frame.metadata.acquisition
    pixels = _add(
        image,
        "Pixels",
        ID=f"Pixels:{number}",
        DimensionOrder="XY" + axes[::-1],
        Type=pixel_type(frame.samples.dtype),
        SizeX=width,
        SizeY=height,
        SizeZ=sizes["Z"],
        SizeC=sizes["C"] * samples,
        SizeT=sizes["T"],
        Interleaved=None if samples == 1 else str(not is_planar(frame)).lower(),
        TimeIncrement=how.interval,
        **{f"PhysicalSize{axis}": size for axis, size in zip("ZYX", how.spacing, strict=True)},
    )
    for index in range(sizes["C"]):
        channel = how.channels[index] if len(how.channels) == sizes["C"] else Channel()
        _add(
            pixels,
            "Channel",
            ID=f"Channel:{number}:{index}",
            SamplesPerPixel=samples,
            Name=channel.name,
            EmissionWavelength=channel.emission,
            ExcitationWavelength=channel.excitation,
            PinholeSize=channel.pinhole,
            AcquisitionMode=_MODES[channel.modality] if channel.pinhole or channel.modality == "widefield" else None,
        )
    if (np.diff(pages.ravel()) == 1).all():
        _add(pixels, "TiffData", IFD=pages.flat[0], PlaneCount=pages.size)
        return
    for place, page in np.ndenumerate(pages):
        firsts = {f"First{axis}": index for axis, index in zip(axes, place, strict=True)}
        _add(pixels, "TiffData", IFD=page, PlaneCount=1, **firsts)


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    return SubElement(parent, tag, {key: str(value) for key, value in attributes.items() if value is not None})
