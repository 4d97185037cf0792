"""A DICOM file's frames, in the scanner's unit."""

from functools import cache, partial
from typing import Any

import numpy as np

from costa.errors import CostaError
from costa.images.formats.arrays import check_frame_count
from costa.images.formats.extras import require
from costa.images.formats.format import Contents, Source
from costa.images.formats.medical.dicom.attributes import acquisition, frame_count, rescale, stored_range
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
    palette = data.PhotometricInterpretation == "PALETTE COLOR"
    slopes = [rescale(data, frame) for frame in range(count)]
    dtype = _scaled_type(data, set(slopes))

    @cache
    def stored() -> np.ndarray:
        given.file.seek(0)
        whole = pydicom.dcmread(given.file, force=True)
        syntax = whole.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian).value
        if not pydicom.pixels.get_decoder(syntax).is_available:
            raise CostaError(f"its compression ({syntax.name}) needs a decoder: pip install python-gdcm")
        array = whole.pixel_array
        if palette:  # A palette has 16 bits, but the RGB of the same classes must have 8.
            array = pydicom.pixels.apply_color_lut(array, whole)
            array = (array >> 8 * (array.itemsize - 1)).astype(np.uint8)
        return array.reshape(count, data.Rows, data.Columns, -1)

    def scaled(values: np.ndarray, frame: int) -> np.ndarray:
        return values if dtype is None else (values * slopes[frame][0] + slopes[frame][1]).astype(dtype)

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


def _scaled_type(data: Any, slopes: set[tuple[float, float]]) -> str | None:
    """None if the samples are as they are stored. Hounsfield units stay whole."""
    if slopes == {(1, 0)}:
        return None
    if "BitsStored" not in data or any(slope != 1 or intercept % 1 for slope, intercept in slopes):
        return "float32"
    ends = [end + intercept for end in stored_range(data) for _, intercept in slopes]
    return "int16" if min(ends) >= -(2**15) and max(ends) < 2**15 else "int32"
