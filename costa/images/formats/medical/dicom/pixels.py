"""A result's values as DICOM's stored integers, with a depth and a slope that hold them."""

from typing import Any

import numpy as np

from costa.images.formats.medical.dicom.attributes import holder, rescale, stored_range
from costa.images.formats.medical.dicom.capture import decimals, make_capture
from costa.images.stack import Stack

# Undershoot below the stored range is clipped while it is at most this share of a frame's sum.
UNDERSHOOT = 1e-3
# They map the old stored values: the modality's table, the real-world mapping, and Philips's intercept and slope.
_OLD_MAPPINGS = (0x0028_3000, 0x0040_9096, 0x2005_100D, 0x2005_100E)


def set_pixels(data: Any, stack: Stack) -> list[str]:
    """The input's depth and slope stay if they hold the result. Returns what was lost."""
    data.Rows, data.Columns, data.SamplesPerPixel = stack.frames[0].samples.shape
    values = np.array([frame.samples for frame in stack.frames], np.float64)
    for number, plane in enumerate(values):
        slope, intercept = rescale(data, number)
        plane -= intercept
        plane /= slope
    if "BitsStored" not in data:
        keyword = "FloatPixelData" if data.BitsAllocated == 32 else "DoubleFloatPixelData"
        setattr(data, keyword, values.astype(f"<f{data.BitsAllocated // 8}").tobytes())
        return []
    values, losses = np.nan_to_num(values, copy=False, posinf=0, neginf=0), []
    padded = np.array([frame.samples == frame.metadata.blank for frame in stack.frames])
    if data.BitsAllocated == 1 or data.PhotometricInterpretation == "PALETTE COLOR":
        _set_depth(data, 8)
    if data.SamplesPerPixel == 3:
        data.PhotometricInterpretation, data.PlanarConfiguration = "RGB", 0
    if not _fits(data, values):
        _set_depth(data, data.BitsAllocated)
    if not _fits(data, values):
        losses = _make_room(data, values)
    stored = values.round().clip(*stored_range(data))
    if "PixelPaddingValue" in data and padded.any():
        padding = int(stored[padded][0])
        stored[(stored == padding) & ~padded] += 1 if padding <= 0 else -1  # a result must not pass for padding
        data.add_new("PixelPaddingValue", "SS" if data.PixelRepresentation else "US", padding)
    else:
        data.pop("PixelPaddingValue", None)
        data.pop("PixelPaddingRangeLimit", None)
    content = stored.astype(f"<{'i' if data.PixelRepresentation else 'u'}{data.BitsAllocated // 8}").tobytes()
    data.add_new("PixelData", "OB" if data.BitsAllocated == 8 else "OW", content + bytes(len(content) % 2))
    return losses


def _set_depth(data: Any, bits: int) -> None:
    data.BitsAllocated = data.BitsStored = bits
    data.HighBit = bits - 1


def _fits(data: Any, values: np.ndarray) -> bool:
    least, most = stored_range(data)
    undershoot = (least - values.round()).clip(min=0).sum((1, 2, 3))
    return round(values.max()) <= most and bool((undershoot <= UNDERSHOOT * np.abs(values).sum((1, 2, 3))).all())


def _make_room(data: Any, values: np.ndarray) -> list[str]:
    """Shifts and divides the stored `values` in place, and changes the slope and the intercept to match."""
    losses, top = [], stored_range(data)[1]
    # Ultrasound must have 8 bits, and a digital X-ray a slope of 1. Most other classes have no slope at all.
    has_slope = data.get("Modality") == "MR" or "RescaleSlope" in holder(data, 0, "RescaleSlope")
    if data.BitsAllocated < 16 or not has_slope or "PresentationIntentType" in data:
        losses.append(f"the result is out of the range of {data.SOPClassUID.name}, so it is a secondary capture")
        if "WindowCenter" not in data:
            data.WindowCenter, data.WindowWidth = decimals([(top + 1) / 2, top + 1])
        make_capture(data, len(values), bits=16)
    if data.get("Modality") == "PT" and "ConversionType" not in data and values.min() < 0:
        data.PixelRepresentation = 1  # PET's intercept must be 0.
    least, most = stored_range(data)
    shift = 0 if least else min(np.floor(values.min()), 0)
    stretch = max((values.max() - shift) / most, values.min() / least if least else 0, 1)
    values -= shift
    values /= stretch
    owners = [holder(data, number, "RescaleSlope") for number in range(len(values))]
    for owner in {id(owner): owner for owner in owners}.values():
        slope, intercept = rescale(owner, 0)
        owner.RescaleSlope, owner.RescaleIntercept = decimals([slope * stretch, intercept + slope * shift])
    if data.get("Modality") == "MR" and "RescaleSlope" in data:
        data.setdefault("RescaleType", "US")
    data.pop("PixelPaddingRangeLimit", None)
    stale: list[Any] = []
    data.walk(lambda owner, element: stale.append(owner.pop(element.tag)) if element.tag in _OLD_MAPPINGS else None)
    if stale:
        losses.append("the mappings of its old stored values are left out, as the slope has changed")
    return losses
