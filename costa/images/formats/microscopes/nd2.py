"""Nikon ND2, through nd2."""

import math
from typing import Any

from costa.images.acquisition import Acquisition, Channel, mode_of, positive
from costa.images.formats.extras import require
from costa.images.formats.format import Contents, Format
from costa.images.formats.microscopes.series import array_series, joined
from costa.images.streams import Input


def _open(given: Input) -> Contents:
    file = given.enter_context(require("nd2").ND2File(given.path))
    planned, taken = math.prod(n for axis, n in file.sizes.items() if axis not in "CYXS"), file.attributes.sequenceCount
    warnings = (f"it holds {taken} of the {planned} frames that it describes; the rest are black",) * (taken < planned)
    return joined([array_series("", dict(file.sizes), file.asarray, _acquisition(file))], warnings)


def _acquisition(file: Any) -> Acquisition:
    if file.is_legacy or not (channels := file.metadata.channels):
        return Acquisition()
    volume, lens = channels[0].volume, channels[0].microscope
    x, y, z = map(positive, volume.axesCalibration, volume.axesCalibrated)
    periods = [loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"]
    return Acquisition(
        spacing=(z, y, x),
        interval=positive(periods[0], 1e-3) if periods else None,
        numerical_aperture=positive(lens.objectiveNumericalAperture),
        immersion_index=positive(lens.immersionRefractiveIndex),
        magnification=positive(lens.objectiveMagnification),
        channels=tuple(map(_channel, channels)),
    )


def _channel(each: Any) -> Channel:
    flags = each.microscope.modalityFlags
    return Channel(
        name=each.channel.name or None,
        emission=positive(each.channel.emissionLambdaNm),
        excitation=positive(each.channel.excitationLambdaNm),
        pinhole=positive(each.microscope.pinholeDiameterUm),
        **mode_of("widefield" if set(flags) == {"fluorescence", "camera"} else " ".join(flags)),
    )


ND2 = Format(
    name="ND2",
    suffixes=(".nd2",),
    magic=rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP  ",
    confirm=lambda given: given.head[0] != 0 or given.path.suffix.lower() == ".nd2",  # The oldest are JPEG 2000.
    extra="nd2",
    open=_open,
    successor=".ome.tif",
)
