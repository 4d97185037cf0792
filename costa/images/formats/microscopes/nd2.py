"""Nikon ND2, through nd2."""

import math
import warnings
from typing import Any

import numpy as np

from costa.images.acquisition import Acquisition, Channel, mode_of, positive
from costa.images.formats.extras import require
from costa.images.formats.format import Contents, Format
from costa.images.formats.microscopes.series import absent_planes, array_series, joined
from costa.images.streams import Input


def _open(given: Input) -> Contents:
    file = given.enter_context(require("nd2").ND2File(given.path))
    planned, taken = math.prod(n for axis, n in file.sizes.items() if axis not in "CYXS"), file.attributes.sequenceCount

    def load() -> np.ndarray:
        return file.asarray()[..., ::-1] if "S" in file.sizes else file.asarray()  # Colours are stored as BGR.

    series = array_series("", dict(file.sizes), load, _acquisition(file))
    return joined([series], absent_planes(planned - taken, planned), fill=0 if taken < planned else None)


def _acquisition(file: Any) -> Acquisition:
    if file.is_legacy or not (channels := file.metadata.channels):
        return Acquisition()
    volume, lens = channels[0].volume, channels[0].microscope
    x, y, z = map(positive, volume.axesCalibration, volume.axesCalibrated)
    return Acquisition(
        spacing=(z, y, x),
        descending=any(loop.type == "ZStackLoop" and not loop.parameters.bottomToTop for loop in file.experiment),
        interval=_interval(file),
        numerical_aperture=positive(lens.objectiveNumericalAperture),
        immersion_index=positive(lens.immersionRefractiveIndex),
        magnification=positive(lens.objectiveMagnification),
        # For a colour camera, the wavelengths are placeholders.
        channels=() if file.is_rgb else tuple(map(_channel, channels)),
    )


def _interval(file: Any) -> float | None:
    """The mean time between frames, in seconds. The period that was set may be 0, or may not have been kept."""
    times = [index.get("T", 0) for index in file.loop_indices[: file.attributes.sequenceCount]]
    if not (last := max(times, default=0)):
        return None
    with warnings.catch_warnings(action="ignore"):  # about a file with no time stamps
        start, end = (file.frame_metadata(n).channels[0].time.relativeTimeMs for n in (0, times.index(last)))
    periods = (loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop")
    return positive((end - start) / last, 1e-3) or positive(next(periods, None), 1e-3)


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
