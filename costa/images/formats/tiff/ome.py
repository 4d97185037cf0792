"""OME-XML, in which microscopy states its axes, spacing, channels and optics."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from costa.images.acquisition import Acquisition, Channel, immersion_index, micrometres, positive, seconds


def is_ome(description: bytes) -> bool:
    return description.rstrip().endswith(b"OME>")


def pixel_type(dtype: np.dtype) -> str:
    return {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name)


def acquisitions(xml: str) -> list[Acquisition]:
    """One for each image."""
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return []
    return [_acquisition(image, root) for image in root.findall("{*}Image") if image.find("{*}Pixels") is not None]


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
        interval=positive(pixels.get("TimeIncrement"), seconds(pixels.get("TimeIncrementUnit", "s"))),
        numerical_aperture=positive(objective.get("LensNA")),
        immersion_index=positive(settings.get("RefractiveIndex")) or immersion_index(objective.get("Immersion")),
        magnification=positive(objective.get("NominalMagnification")),
        channels=tuple(map(_channel, pixels.findall("{*}Channel"))),
    )


def _channel(channel: Element) -> Channel:
    mode = channel.get("AcquisitionMode", "")
    return Channel(
        name=channel.get("Name") or None,
        emission=_length(channel, "EmissionWavelength", "nm"),
        excitation=_length(channel, "ExcitationWavelength", "nm"),
        pinhole=_length(channel, "PinholeSize", "µm"),
        modality="confocal" if "Confocal" in mode else "widefield" if mode == "WideField" else None,
    )
