"""Camera raw, developed by LibRaw to 16-bit sRGB with the camera's white balance. Nothing is brightened."""

from contextlib import suppress

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile

from costa.errors import CostaError
from costa.images.formats.extras import require
from costa.images.formats.format import Contents, Format, Source
from costa.images.formats.tiff.samples import check_jpeg_ends
from costa.images.formats.tiff.tags import exif_of
from costa.images.metadata import Kept
from costa.images.stack import Arrangement
from costa.images.streams import Input

_SUFFIXES = ".3fr .arw .cr2 .cr3 .crw .dng .erf .iiq .mrw .nef .nrw .orf .pef .raf .rw2 .rwl .sr2 .srw"
_TIFF_STARTS, _DNG_VERSION = (b"II*\0", b"MM\0*"), 50706
_SRGB_CURVE = (2.4, 12.92)


def _is_raw(given: Input) -> bool:
    """Most are TIFF files, whose first page is a thumbnail."""
    if given.head[:4] not in _TIFF_STARTS or given.head[8:11] == b"CR\2" or given.path.suffix.lower() in RAW.suffixes:
        return True
    with suppress(Exception):  # The TIFF reader names the damage.
        first = TiffFile(given.file).pages.first
        kinds = {page.aspage().photometric for page in (first, *(first.pages or ()))}
        return _DNG_VERSION in first.tags or bool(kinds & {PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW})
    return False


def _open(given: Input) -> Contents:
    rawpy = require("raw")
    try:
        raw = given.enter_context(rawpy.imread(given.file))
        sizes = raw.sizes
    except rawpy.LibRawFileUnsupportedError as error:
        raise CostaError("it is a camera's raw file that is damaged, or that LibRaw does not know") from error

    def decode() -> np.ndarray:
        return raw.postprocess(output_bps=16, use_camera_wb=True, no_auto_bright=True, gamma=_SRGB_CURVE)

    exif = None
    if given.head[:4] in _TIFF_STARTS:
        given.file.seek(0)
        exif = exif_of(first := TiffFile(given.file).pages.first)
        for page in (first, *(first.pages or ())) if _DNG_VERSION in first.tags else ():
            check_jpeg_ends(page.aspage())
    height, width = (sizes.width, sizes.height) if sizes.flip & 4 else (sizes.height, sizes.width)
    note = "it is developed first, to 16-bit sRGB with the camera's white balance"
    return Contents(
        [Source(height, width, decode, exif=exif, lossy_depth=True)],
        Arrangement(headers={Kept.INSTRUMENT: None}, notes=(note,)),
    )


RAW: Format = Format(
    name="camera raw",
    suffixes=tuple(_SUFFIXES.split()),
    magic=rb"II\*\0|MM\0\*|IIR[OS]|MMOR|IIU\0|FUJIFILM|\0MRM|II....HEAPCCDR|....ftypcrx ",
    confirm=_is_raw,
    extra="raw",
    open=_open,
    successor=".tif",
)
