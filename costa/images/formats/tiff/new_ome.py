"""OME-XML for a stack that came without any."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from costa.images.acquisition import Channel
from costa.images.formats.tiff.descriptions import is_planar
from costa.images.formats.tiff.ome import is_ome, pixel_type, positions
from costa.images.metadata import Metadata, printable
from costa.images.stack import Frame, Stack

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {"confocal": "LaserScanningConfocalMicroscopy", "widefield": "WideField", None: None}


def new_ome(stack: Stack, creator: str, in_tiff: bool = True) -> tuple[bytes, list[Frame]]:
    """With the frames in the order that its pages must have: image by image."""
    frames: list[Frame] = []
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
        pixels = _add_pixels(image, number, frame, dict(zip(axes, pages.shape, strict=True)))
        if in_tiff:
            _add(pixels, "TiffData", IFD=len(frames), PlaneCount=pages.size)
        else:
            _add(pixels, "MetadataOnly")
        if frame.metadata.origin or how.descending:
            _add_planes(pixels, frame.metadata, number, pages.shape[axes.index("Z")])
        frames += [stack.frames[index] for index in pages.flat]
    return b'<?xml version="1.0" encoding="UTF-8"?>' + tostring(root), frames


def _add_planes(pixels: Element, metadata: Metadata, number: int, depth: int) -> None:
    """A region's lie where they did in the input. Along an axis with no spacing, that is counted in pixels."""
    how, texts = metadata.acquisition, metadata.tiff.descriptions if metadata.tiff and metadata.origin else ()
    stated = [place for text in texts if is_ome(text) for place in positions(text)]
    sizes = how.spacing[::-1]
    steps = np.array([size or 1 for size in sizes]) * (1, 1, -1 if how.descending else 1)
    first = np.multiply(stated[number] if number < len(stated) else 0, [bool(size) for size in sizes])
    for z in range(depth):
        place, attributes = first + steps * (metadata.offset + np.array([0, 0, z])), dict[str, str]()
        for axis in range(3) if metadata.origin else [2]:
            name = f"Position{'XYZ'[axis]}"
            attributes |= {name: f"{place[axis]:.9g}", f"{name}Unit": "µm" if sizes[axis] else "pixel"}
        _add(pixels, "Plane", TheZ=z, TheC=0, TheT=0, **attributes)


def _images(stack: Stack) -> Iterator[tuple[str, np.ndarray, str]]:
    """Each image's name, its frames' numbers along Z, C and T, and their order. Other axes run over images."""
    start, names = 0, [series.name for series in stack.arrangement.series] or [""]
    for name, series in zip(names, stack.series, strict=True):
        shape, axes = series.arrangement.shape, series.arrangement.named("ZTC")
        if not series.uniform:
            shape, axes = (len(series.frames),), "P"
        absent = "".join(letter for letter in "TZC" if letter not in axes)
        pages = np.arange(start, start := start + len(series.frames)).reshape(*[1] * len(absent), *shape)
        own = [axis for axis, letter in enumerate(absent + axes) if letter in "ZCT"]
        pages = np.moveaxis(pages, own, (-3, -2, -1))
        for each in pages.reshape(-1, *pages.shape[-3:]):
            yield name, each, "".join((absent + axes)[axis] for axis in own)


def _add_pixels(image: Element, number: int, frame: Frame, sizes: dict[str, int]) -> Element:
    (height, width, samples), how = frame.samples.shape, frame.metadata.acquisition
    pixels = _add(
        image,
        "Pixels",
        ID=f"Pixels:{number}",
        DimensionOrder="XY" + "".join(reversed(sizes)),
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
            AcquisitionMode="SpinningDiskConfocal" if channel.spinning_disk else _MODES[channel.modality],
        )
    return pixels


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    stated = {key: printable(str(value)) for key, value in attributes.items() if value is not None}
    return SubElement(parent, tag, stated)
