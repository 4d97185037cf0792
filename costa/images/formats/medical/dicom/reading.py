"""A DICOM file's frames, in the scanner's unit."""

from functools import cache, partial
from typing import Any

import numpy as np

from costa.errors import CostaError
from costa.images.formats.arrays import check_frame_count
from costa.images.formats.extras import require
from costa.images.formats.format import Contents, Source
from costa.images.formats.medical.dicom.attributes import (
    acquisition,
    described_frames,
    frame_count,
    rescale,
    stored_range,
)
from costa.images.metadata import Kept
from costa.images.stack import Arrangement
from costa.images.streams import Input


def open_dicom(given: Input) -> Contents:
    pydicom = require("dicom")
    given.enter_context(pydicom.config.disable_value_validation())  # Scanners bend the standard.
    data = pydicom.dcmread(given.file, stop_before_pixels=True, force=True)
    if not (data.get("Rows") and data.get("Columns")):
        raise CostaError("it is a DICOM file that holds no image, or is truncated")
    check_frame_count(count := frame_count(data))
    if count > 1 and given.path.stat().st_size < count * _least_frame_bytes(data):
        raise CostaError(f"the DICOM file is truncated: it is too short for its {count:,} frames")
    palette = data.PhotometricInterpretation == "PALETTE COLOR"
    dtype = _scaled_type(data, {rescale(data, frame) for frame in described_frames(data)})

    @cache
    def stored() -> np.ndarray:
        import costa.images.formats.medical.dicom.decoder  # noqa: F401  It registers itself with pydicom.

        given.file.seek(0)
        whole = pydicom.dcmread(given.file, force=True)
        whole.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
        syntax = whole.file_meta.TransferSyntaxUID
        if syntax in pydicom.uid.MPEGTransferSyntaxes or not pydicom.pixels.get_decoder(syntax).is_available:
            raise CostaError(f"its compression ({syntax.name}) has no decoder here; save it uncompressed")
        array = whole.pixel_array
        if palette:  # A palette has 16 bits, but the RGB of the same classes must have 8.
            array = pydicom.pixels.apply_color_lut(array, whole)
            array = (array >> 8 * (array.itemsize - 1)).astype(np.uint8)
        return array.reshape(count, data.Rows, data.Columns, -1)

    def scaled(values: np.ndarray, frame: int) -> np.ndarray:
        slope, intercept = rescale(data, frame)
        return values if dtype is None else (values * slope + intercept).astype(dtype)

    def decode(frame: int) -> np.ndarray:
        return scaled(stored()[frame], frame)

    padding, how = data.get("PixelPaddingValue"), acquisition(data)
    sources = [
        Source(
            data.Rows,
            data.Columns,
            partial(decode, frame),
            channels="RGB" if palette or data.SamplesPerPixel == 3 else "L",
            blank=float(scaled(np.array(padding), frame)) if isinstance(padding, int) else None,
            acquisition=how,
        )
        for frame in range(count)
    ]
    headers = {Kept.DICOM: data} | ({Kept.NEGATIVE: None} if data.PhotometricInterpretation == "MONOCHROME1" else {})
    axis = "T" if how.interval else "Z" if how.affine else "Q"
    return Contents(sources, Arrangement(shape=(count,) * (count > 1), axes=axis * (count > 1), headers=headers))


def _least_frame_bytes(data: Any) -> int:
    syntax = data.file_meta.get("TransferSyntaxUID")
    if syntax and syntax.is_transfer_syntax and (syntax.is_compressed or syntax.is_deflated):
        return 8  # the tag and the length of a fragment
    return data.Rows * data.Columns * data.BitsAllocated // 8


def _scaled_type(data: Any, slopes: set[tuple[float, float]]) -> str | None:
    """None if the samples are as they are stored. Hounsfield units stay whole."""
    if slopes == {(1, 0)}:
        return None
    if "BitsStored" not in data or any(slope != 1 or intercept % 1 for slope, intercept in slopes):
        return "float32"
    ends = [end + intercept for end in stored_range(data) for _, intercept in slopes]
    return "int16" if min(ends) >= -(2**15) and max(ends) < 2**15 else "int32"
