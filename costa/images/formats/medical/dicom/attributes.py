"""What a DICOM data set says about a frame. Old objects say it at their top, and newer ones in functional groups."""

from typing import Any

import numpy as np

from costa.images.acquisition import Acquisition, positive

# DICOM's axes point to the patient's left and back, and ours to the right and front. It is its own inverse.
FLIP = np.diag([-1.0, -1, 1, 1])
SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")
_GROUPS = {
    "PixelSpacing": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "SpacingBetweenSlices": "PixelMeasuresSequence",
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
}


def frame_count(data: Any) -> int:
    return int(data.get("NumberOfFrames") or 1)


def described_frames(data: Any) -> range:
    """The frames that have attributes of their own, and two of any others, which are all alike."""
    return range(min(frame_count(data), len(data.get("PerFrameFunctionalGroupsSequence") or ()) + 2))


def holder(data: Any, frame: int, keyword: str) -> Any:
    """The data set in which the attribute stands for that frame."""
    own, shared = data.get("PerFrameFunctionalGroupsSequence") or (), data.get("SharedFunctionalGroupsSequence") or ()
    groups = [own[frame], *shared] if frame < len(own) else shared
    return next(
        (item for group in groups for item in group.get(_GROUPS.get(keyword, keyword)) or () if keyword in item), data
    )


def numbers(data: Any, frame: int, keyword: str) -> np.ndarray | None:
    value = holder(data, frame, keyword).get(keyword)
    return None if value is None or value == "" else np.array(value, float)


def rescale(data: Any, frame: int) -> tuple[float, float]:
    """The slope and intercept from stored integers to the scanner's unit."""
    return float(numbers(data, frame, "RescaleSlope") or 1), float(numbers(data, frame, "RescaleIntercept") or 0)


def stored_range(data: Any) -> tuple[int, int]:
    least = -(2 ** (data.BitsStored - 1)) if data.PixelRepresentation else 0
    return least, least + 2**data.BitsStored - 1


def acquisition(data: Any) -> Acquisition:
    """It has a place in the scanner only if the frames are one evenly spaced stack."""
    sizes = next((size for keyword in SPACINGS if (size := numbers(data, 0, keyword)) is not None), np.zeros(2))
    depth = positive(numbers(data, 0, "SpacingBetweenSlices")) or positive(numbers(data, 0, "SliceThickness"))
    places = [numbers(data, frame, "ImagePositionPatient") for frame in described_frames(data)]
    directions, affine = numbers(data, 0, "ImageOrientationPatient"), None
    if directions is not None and sizes.all() and all(place is not None for place in places):
        (along, down), steps = directions.reshape(2, 3), np.diff(np.array(places), axis=0)
        step = steps.mean(0) if len(steps) else np.cross(along, down) * (depth or 1)
        if step.any() and np.allclose(steps, step, atol=0.02 * float(np.linalg.norm(step))):
            matrix = np.vstack([np.array([along * sizes[1], down * sizes[0], step, places[0]]).T, [0, 0, 0, 1]])
            affine = tuple(map(tuple, (FLIP @ matrix).tolist()))
            depth = float(np.linalg.norm(step)) if len(steps) else depth
    z, y, x = (positive(size, 1e3) for size in (depth, *sizes))
    return Acquisition(spacing=(z, y, x), interval=positive(data.get("FrameTime"), 1e-3), affine=affine)
