"""A result as a derived DICOM image: the input's attributes made true, under new identifiers, and uncompressed."""

from copy import deepcopy
from datetime import datetime
from typing import Any
from uuid import NAMESPACE_OID, uuid5

import numpy as np

from costa.images.formats.extras import require
from costa.images.formats.medical.dicom.attributes import SPACINGS, holder, numbers, rescale
from costa.images.formats.medical.dicom.capture import decimals, item, secondary_capture
from costa.images.formats.medical.dicom.pixels import set_pixels
from costa.images.metadata import Kept
from costa.images.stack import Stack
from costa.images.streams import Output

# They describe the old pixels.
_STALE = ("IconImageSequence", "ExtendedOffsetTable", "ExtendedOffsetTableLengths", "DigitalSignaturesSequence")
_STALE_PARTS = ("ImagePixelValue", "PixelValueInSeries", "PaletteColorLookupTable")
_OVERLAYS = slice(0x6000_0000, 0x6100_0000)


def write_dicom(output: Output, stack: Stack) -> list[str]:
    pydicom, old = require("dicom"), stack.arrangement.headers.get(Kept.DICOM)
    output.enter_context(pydicom.config.disable_value_validation())
    data, losses = secondary_capture(stack) if old is None else item(), []
    if old is not None:
        data.update(deepcopy(old))
        for element in list(data):
            if element.keyword in _STALE or any(part in element.keyword for part in _STALE_PARTS):
                del data[element.tag]
        data.SourceImageSequence = [
            item(ReferencedSOPClassUID=old.SOPClassUID, ReferencedSOPInstanceUID=old.SOPInstanceUID)
        ]
        losses += _resize(data, stack) if stack.frames[0].metadata.moved else []
    elif stack.frames[0].samples.dtype.kind == "f":
        losses.append(f".dcm stores whole numbers, in steps of {rescale(data, 0)[0]:g}")
    losses += set_pixels(data, stack)
    _derive(data, output.provenance or "Restored with costa")
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    pydicom.dcmwrite(output.file, data, enforce_file_format=True)
    return losses


def _derive(data: Any, provenance: str) -> None:
    """The slices of one series that are restored alike make one new series, whichever process writes each."""
    uid, now = require("dicom").uid, datetime.now()
    data.SOPInstanceUID = uid.generate_uid(None)
    series = data.get("SeriesInstanceUID") or data.SOPInstanceUID
    data.SeriesInstanceUID = f"2.25.{uuid5(NAMESPACE_OID, series + provenance.splitlines()[0]).int}"
    data.SeriesDescription = f"{str(data.get('SeriesDescription') or '')[:54]} restored".strip()
    data.InstanceCreationDate, data.InstanceCreationTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    data.DerivationDescription = provenance.encode("ascii", "replace").decode()[:1024]
    # An enhanced object has a type for each frame, and must stay PRIMARY.
    frames = [element for element in data.iterall() if element.keyword == "FrameType" and element.VM > 1]
    for element in frames:
        element.value = ["DERIVED", *element.value[1:]]
    kinds = data.ImageType if "ImageType" in data and data["ImageType"].VM > 1 else []
    data.ImageType = ["DERIVED", "PRIMARY" if frames else "SECONDARY", *kinds[2:]]


def _resize(data: Any, stack: Stack) -> list[str]:
    metadata = stack.frames[0].metadata
    shift, places = metadata.to_input[:2, 3], []
    for frame in range(len(stack.frames)):
        keywords = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")
        place, directions, sizes = (numbers(data, frame, keyword) for keyword in keywords)
        if place is not None and directions is not None and sizes is not None:
            places.append((holder(data, frame, keywords[0]), place + shift * sizes[::-1] @ directions.reshape(2, 3)))
    for owner, place in places:
        owner.ImagePositionPatient = decimals(place)
    for element in data.iterall():
        if element.keyword in SPACINGS and element.VM == 2:
            element.value = decimals(np.array(element.value, float) / metadata.zoom[::-1])
    stale = [*data[_OVERLAYS], *(each for each in data if "Shutter" in each.keyword or "Regions" in each.keyword)]
    for element in stale:
        del data[element.tag]
    return ["its overlays, shutters and calibrated regions are left out, as they count the old pixels"] * bool(stale)
