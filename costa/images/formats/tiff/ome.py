"""OME-XML, in which microscopy states its axes, spacing, channels and optics."""

import math
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from costa.images.acquisition import Acquisition, Channel, immersion_index, micrometres, mode_of, positive, seconds

PIXEL_TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")


def is_ome(description: bytes) -> bool:
    return description.rstrip().endswith(b"OME>")


def pixel_type(dtype: np.dtype) -> str:
    return {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name)


def acquisitions(xml: bytes) -> list[Acquisition]:
    """One for each image."""
    root = _parsed(xml)
    return [_acquisition(image, root) for image in root.findall("{*}Image") if image.find("{*}Pixels") is not None]


def positions(xml: bytes) -> list[list[float]]:
    """For each image, where its first plane lies along X, Y and Z, in micrometres. What is not stated so is 0."""
    found = []
    for pixels in _parsed(xml).iterfind("{*}Image/{*}Pixels"):
        plane = next((each.attrib for each in pixels.iterfind("{*}Plane[@TheZ='0']")), {})
        units = [micrometres(plane.get(f"Position{axis}Unit", "µm")) or 0 for axis in "XYZ"]
        found.append([unit * float(plane.get(f"Position{axis}", 0)) for axis, unit in zip("XYZ", units, strict=True)])
    return found


def own_files(xml: bytes, name: str) -> dict[tuple[str, str], bool]:
    """The files that hold the planes, by name and UUID, and whether each is the one called `name` with this XML.

    Micro-Manager gives that file no UUID, and it may have been renamed since.
    """
    root = _parsed(xml)
    files = {(each.get("FileName", ""), (each.text or "").strip()) for each in root.iterfind(".//{*}TiffData/{*}UUID")}
    known = root.get("UUID") in {uuid for _, uuid in files}
    return {file: file[1] == root.get("UUID") if known else file[0] == name or len(files) == 1 for file in files}


def expected_pages(xml: bytes, name: str) -> int:
    """The least number of pages that this file must have."""
    root, files, least, total = _parsed(xml), own_files(xml, name), 0, 0
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        samples = max((int(each.get("SamplesPerPixel", 1)) for each in pixels.iterfind("{*}Channel")), default=1)
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT") // max(samples, 1)
        total += planes * (pixels.find("{*}TiffData") is not None)
        for block in pixels.iterfind("{*}TiffData"):
            if all(files[each.get("FileName", ""), (each.text or "").strip()] for each in block.iterfind("{*}UUID")):
                least = max(least, int(block.get("IFD", 0)) + int(block.get("PlaneCount", 1)))
    return max(least, total) if all(files.values()) else least


def _parsed(xml: bytes) -> Element:
    try:
        return ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return Element("OME")


def _length(element: Element, key: str, usual: str) -> float | None:
    """In the `usual` unit, which is the schema's default."""
    unit = micrometres(element.get(f"{key}Unit", usual))
    return positive(element.get(key), unit and unit / (micrometres(usual) or 1))


def _acquisition(image: Element, root: Element) -> Acquisition:
    pixels, objectives = image.findall("{*}Pixels")[0], root.findall("{*}Instrument/{*}Objective")
    settings = next((each.attrib for each in image.findall("{*}ObjectiveSettings")), {})
    used = [each.attrib for each in objectives if len(objectives) == 1 or each.get("ID") == settings.get("ID")]
    objective = used[0] if used else {}
    z, y, x = (_length(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX")
    return Acquisition(
        spacing=(z, y, x),
        descending=_descends(pixels),
        interval=positive(pixels.get("TimeIncrement"), seconds(pixels.get("TimeIncrementUnit", "s"))),
        numerical_aperture=positive(objective.get("LensNA")),
        immersion_index=positive(settings.get("RefractiveIndex")) or immersion_index(objective.get("Immersion")),
        magnification=positive(objective.get("NominalMagnification")),
        channels=tuple(map(_channel, pixels.findall("{*}Channel"))),
    )


def _descends(pixels: Element) -> bool:
    planes = pixels.findall("{*}Plane[@TheC='0'][@TheT='0'][@TheZ][@PositionZ]")
    heights = sorted((int(plane.attrib["TheZ"]), float(plane.attrib["PositionZ"])) for plane in planes)
    return bool(heights) and heights[-1][1] < heights[0][1]


def _channel(channel: Element) -> Channel:
    return Channel(
        name=channel.get("Name") or None,
        emission=_length(channel, "EmissionWavelength", "nm"),
        excitation=_length(channel, "ExcitationWavelength", "nm"),
        pinhole=_length(channel, "PinholeSize", "µm"),
        **mode_of(channel.get("AcquisitionMode", "")),
    )
