"""A DICOM data set for images that came in another format: a secondary capture, of no patient."""

from typing import Any

import numpy as np

from costa.images.formats.extras import require
from costa.images.formats.medical.dicom.attributes import FLIP
from costa.images.stack import Stack

_UNKNOWN = "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber"
_UNKNOWN += " ReferringPhysicianName SeriesNumber InstanceNumber PatientOrientation"


def item(**attributes: Any) -> Any:
    data = require("dicom").Dataset()
    data.update(attributes)
    return data


def decimals(values: Any) -> list[str]:
    """DICOM gives a number 16 characters."""
    return [f"{value:.9g}" for value in np.ravel(values)]


def secondary_capture(stack: Stack) -> Any:
    uid, first = require("dicom").uid, stack.frames[0]
    colour, bits = first.metadata.colours == 3, 8 if first.samples.dtype == np.uint8 else 16
    kind = "TrueColor" if colour else "GrayscaleByte" if bits == 8 else "GrayscaleWord"
    data = item(
        **dict.fromkeys(_UNKNOWN.split(), ""),
        SOPClassUID=getattr(uid, f"MultiFrame{kind}SecondaryCaptureImageStorage"),
        StudyInstanceUID=uid.generate_uid(None),
        Modality="OT",
        ConversionType="WSD",
        BurnedInAnnotation="NO",
        NumberOfFrames=len(stack.frames),
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=bits,
        BitsStored=bits,
        HighBit=bits - 1,
        PixelRepresentation=0,
    )
    if not colour:
        data.RescaleSlope, data.RescaleIntercept = decimals(_rescale(stack))
        data.RescaleType, data.PresentationLUTShape = "US", "IDENTITY"
    if len(stack.frames) > 1:
        data.FrameIncrementPointer, data.PageNumberVector = "PageNumberVector", [*range(1, len(stack.frames) + 1)]
    _place(data, stack)
    return data


def _rescale(stack: Stack) -> tuple[float, float]:
    """Whole numbers stay exact if 16 bits span them. Others are spread over those bits."""
    if (dtype := stack.frames[0].samples.dtype) in (np.uint8, np.uint16):
        return 1, 0
    values = [finite for frame in stack.frames if (finite := frame.samples[np.isfinite(frame.samples)]).size]
    least = min((float(each.min()) for each in values), default=0)
    step = (max((float(each.max()) for each in values), default=0) - least) / 65535
    return (step or 1) if dtype.kind == "f" else max(step, 1), least


def _place(data: Any, stack: Stack) -> None:
    (z, y, x), affine = stack.acquisition.spacing, stack.acquisition.affine
    if not (y and x):
        return
    data.PixelSpacing = decimals([y / 1e3, x / 1e3])
    measures = item(PixelSpacing=data.PixelSpacing, SliceThickness=decimals(z / 1e3) if z else "")
    data.SharedFunctionalGroupsSequence = [shared := item(PixelMeasuresSequence=[measures])]
    if affine:
        matrix, (shape, axes) = (FLIP @ affine)[:3], (stack.arrangement.shape, stack.arrangement.axes)
        directions = matrix[:, :2] / np.linalg.norm(matrix[:, :2], axis=0)
        shared.PlaneOrientationSequence = [item(ImageOrientationPatient=decimals(directions.T))]
        data.FrameOfReferenceUID = require("dicom").uid.generate_uid(None)
        slices = (index[axes.index("Z")] if "Z" in axes else 0 for index in np.ndindex(shape))
        data.PerFrameFunctionalGroupsSequence = [
            item(PlanePositionSequence=[item(ImagePositionPatient=decimals(matrix @ (0, 0, number, 1)))])
            for number in slices
        ]
