"""A DICOM data set for images that came in another format: a secondary capture, of no patient."""

from datetime import datetime
from typing import Any

import numpy as np

from costa.images.formats.extras import require
from costa.images.formats.medical.dicom.attributes import FLIP
from costa.images.stack import Stack

_UNKNOWN = "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber"
_UNKNOWN += " ReferringPhysicianName SeriesNumber PatientOrientation"


def item(**attributes: Any) -> Any:
    data = require("dicom").Dataset()
    data.update(attributes)
    return data


def decimals(values: Any) -> list[str]:
    """DICOM gives a number 16 characters."""
    return [f"{value:.9g}" for value in np.ravel(values)]


def secondary_capture(stack: Stack) -> Any:
    data = item(Modality="OT", BurnedInAnnotation="NO", InstanceNumber=1)
    data.StudyInstanceUID = require("dicom").uid.generate_uid(None)
    data.PhotometricInterpretation, data.SamplesPerPixel = "MONOCHROME2", stack.frames[0].metadata.colours
    values = [finite for frame in stack.frames if (finite := frame.samples[np.isfinite(frame.samples)]).size]
    least = min((float(each.min()) for each in values), default=0)
    most = max((float(each.max()) for each in values), default=0)
    # Whole numbers stay exact if 16 bits span them. Others are spread over those bits.
    whole = stack.frames[0].samples.dtype.kind != "f"
    intercept = 0 if whole and least >= 0 and most <= 65535 else least
    slope = max((most - intercept) / 65535, 1 if whole else 0) or 1
    make_capture(data, len(stack.frames), bits=8 if (slope, intercept) == (1, 0) and most <= 255 else 16)
    if data.SamplesPerPixel == 1:
        data.RescaleSlope, data.RescaleIntercept = decimals([slope, intercept])
    _place(data, stack)
    return data


def make_capture(data: Any, frames: int, bits: int) -> None:
    """Turns a data set of any class into a multi-frame secondary capture. Its other attributes stay."""
    colour = data.SamplesPerPixel == 3
    kind = "TrueColor" if colour else "GrayscaleByte" if bits == 8 else "GrayscaleWord"
    data.SOPClassUID = getattr(require("dicom").uid, f"MultiFrame{kind}SecondaryCaptureImageStorage")
    for keyword in _UNKNOWN.split():
        data.setdefault(keyword, "")
    if "BodyPartExamined" not in data and "ImageLaterality" not in data:
        data.setdefault("Laterality", "")
    data.setdefault("BurnedInAnnotation", "YES")  # if it is not known, the text may name the patient
    data.ConversionType, data.NumberOfFrames = "WSD", frames
    data.BitsAllocated, data.BitsStored, data.HighBit, data.PixelRepresentation = bits, bits, bits - 1, 0
    data.pop("FrameIncrementPointer", None)
    if frames > 1:
        data.FrameIncrementPointer, data.PageNumberVector = "PageNumberVector", [*range(1, frames + 1)]
    if not colour:
        data.RescaleType, data.PresentationLUTShape = "US", "IDENTITY"


def _place(data: Any, stack: Stack) -> None:
    """Functional groups must give every frame a place in a patient, so without one there is only the spacing."""
    (z, y, x), affine = stack.acquisition.spacing, stack.acquisition.affine
    if not (y and x):
        return
    data.PixelSpacing = decimals([y / 1e3, x / 1e3])
    if z:
        data.SpacingBetweenSlices = decimals(z / 1e3)
    if not affine:
        return
    matrix, shape, axes = (FLIP @ affine)[:3], stack.arrangement.shape, stack.arrangement.axes
    lengths = np.linalg.norm(matrix, axis=0)
    measures = item(PixelSpacing=data.PixelSpacing, SliceThickness=decimals(lengths[2]))
    orientation = item(ImageOrientationPatient=decimals((matrix[:, :2] / lengths[:2]).T))
    shared = item(PixelMeasuresSequence=[measures], PlaneOrientationSequence=[orientation])
    data.SharedFunctionalGroupsSequence = [shared]
    slices = (index[axes.index("Z")] if "Z" in axes else 0 for index in np.ndindex(shape))
    data.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=[item(ImagePositionPatient=decimals(matrix @ (0, 0, number, 1)))])
        for number in slices
    ]
    data.FrameOfReferenceUID, data.PositionReferenceIndicator = require("dicom").uid.generate_uid(None), ""
    data.ContentDate, data.ContentTime = f"{datetime.now():%Y%m%d %H%M%S}".split()
