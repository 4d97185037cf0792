"""Leica LIF, through liffile. Each of its images is a series."""

from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

from costa.images.acquisition import Acquisition, Channel, positive
from costa.images.formats.extras import require
from costa.images.formats.format import Contents, Format
from costa.images.formats.microscopes.series import array_series, joined
from costa.images.streams import Input

_CONFOCAL = "ATLConfocalSettingDefinition"


def _open(given: Input) -> Contents:
    several, warnings = [], []
    for image in given.enter_context(require("lif").LifFile(given.file)).images:
        sizes = dict(image.sizes)
        if "X" not in sizes or not sizes.keys() & {"Y", "Z"} or getattr(image, "is_flim", False):
            warnings.append(f"its series {image.name} is no picture, and is left out")
            continue
        how = _acquisition(image)
        if "Y" not in sizes:
            warnings.append(f"its series {image.name} is a vertical section, whose Z becomes Y")
            sizes = {"Y" if axis == "Z" else axis: size for axis, size in sizes.items()}
            how = replace(how, spacing=(None, how.spacing[0], how.spacing[2]), descending=False)
        several.append(array_series(image.name, sizes, image.asarray, how))
    return joined(several, tuple(warnings))


def _acquisition(image: Any) -> Acquisition:
    def step(axis: str) -> float:
        places = image.coords.get(axis, ())
        return float(places[1] - places[0]) if len(places) > 1 else 0

    found = (image.xml_element.find(f"Data//Attachment/{tag}") for tag in (_CONFOCAL, "ATLCameraSettingDefinition"))
    setting = next((each for each in found if each is not None), Element(""))
    passes = image.xml_element.findall(f"Data//LDM_Block_Sequential_List/{_CONFOCAL}") or [setting]
    channels = [channel for each in passes for channel in _channels(each, setting)]
    z, y, x = (positive(abs(step(axis)), 1e6) for axis in "ZYX")
    return Acquisition(
        spacing=(z, y, x),
        descending=step("Z") < 0,
        interval=positive(step("T")),
        numerical_aperture=positive(setting.get("NumericalAperture")),
        immersion_index=positive(setting.get("RefractionIndex")),
        magnification=positive(setting.get("Magnification")),
        channels=tuple(channels) if len(channels) == image.sizes.get("C", 1) else (),
    )


def _channels(scan: Element, setting: Element) -> list[Channel]:
    """One for each detector that is on. It sees the middle of its band, excited by the nearest laser below that."""
    bands = {band.get("Channel"): band.attrib for each in (setting, scan) for band in each.iter("MultiBand")}
    lit = (line for line in scan.iter("LaserLineSetting") if positive(line.get("IntensityDev")))
    lasers, channels = [length for line in lit if (length := positive(line.get("LaserLine")))], []
    stated = setting.attrib | scan.attrib
    # Leica's Airy units are those of one wavelength, whatever is detected.
    reference = positive(stated.get("EmissionWavelengthForPinholeAiryCalculation")) or 580
    for detector in scan.findall(".//Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), {})
        low, high = positive(band.get("LeftWorld")), positive(band.get("RightWorld"))
        emission = round((low + high) / 2, 1) if low and high else None
        channels.append(
            Channel(
                name=band.get("DyeName") or detector.get("Name"),
                emission=emission,
                excitation=max((length for length in lasers if length < (emission or 0)), default=None),
                pinhole=positive(stated.get("Pinhole"), 1e6),
                pinhole_airy=positive(stated.get("PinholeAiry"), reference / (emission or reference)),
                modality="confocal" if emission else None,
            )
        )
    return channels


LIF = Format(name="LIF", suffixes=(".lif",), magic=rb"p\0\0\0....\*", extra="lif", open=_open, successor=".ome.tif")
