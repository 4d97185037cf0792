"""Every format. A file is read by its content, and written by its name."""

import re
import zlib
from contextlib import suppress
from pathlib import Path

from costa.errors import CostaError
from costa.images.formats.fits.format import FITS, FPACKED
from costa.images.formats.format import Format
from costa.images.formats.medical.dicom.format import DICOM
from costa.images.formats.medical.nifti import NIFTI
from costa.images.formats.microscopes.czi import CZI
from costa.images.formats.microscopes.lif import LIF
from costa.images.formats.microscopes.nd2 import ND2
from costa.images.formats.npy import NPY
from costa.images.formats.photos.avif import AVIF
from costa.images.formats.photos.bmp import BMP
from costa.images.formats.photos.gif import GIF
from costa.images.formats.photos.heic import HEIC
from costa.images.formats.photos.jpeg import JPEG
from costa.images.formats.photos.png import PNG
from costa.images.formats.photos.raw import RAW
from costa.images.formats.photos.webp import WEBP
from costa.images.formats.strangers import described
from costa.images.formats.tiff.format import OME_TIFF, TIFF
from costa.images.formats.zarr.arrays import is_store
from costa.images.formats.zarr.format import ZARR
from costa.images.streams import Input

# Of two that begin alike, the more particular comes first.
FORMATS = (DICOM, RAW, TIFF, OME_TIFF, PNG, JPEG, GIF, WEBP, AVIF, HEIC, BMP, NPY, FITS, NIFTI, CZI, ND2, LIF, ZARR)
BY_SUFFIX = {suffix: form for form in (*FORMATS, FPACKED) for suffix in form.suffixes}


def suffix_of(path: Path) -> str:
    """In lower case, and with both parts of one such as `.nii.gz`."""
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in BY_SUFFIX else path.suffix.lower()


def listed_as(path: Path) -> Format | None:
    """By its suffix, or else by its content if that is of a format whose files often have none."""
    if form := ZARR if is_store(path) else BY_SUFFIX.get(suffix_of(path)):
        return form
    with suppress(OSError, EOFError, zlib.error), Input(path) as given:
        return next((form for form in candidates(given.head) if form.nameless and path.name != "DICOMDIR"), None)
    return None


def result_name(source: Path) -> str:
    """The source's name, with a further suffix unless it names a format which can be written."""
    if (form := listed_as(source)) is None:
        return source.name
    if form.successor:
        return source.name + form.successor
    return source.name if suffix_of(source) in form.suffixes else source.name + form.suffixes[0]


def candidates(head: bytes) -> list[Format]:
    return [form for form in FORMATS if re.match(form.magic, head, re.DOTALL)]


def recognized(given: Input) -> Format:
    if is_store(given.path):
        return ZARR
    if not given.head:
        raise CostaError("it is empty")
    for form in candidates(given.head):
        if given.gzipped and not any(suffix.endswith(".gz") for suffix in form.suffixes):
            raise CostaError("it is packed with gzip; unpack it first")
        if form.confirm is None or form.confirm(given):
            given.file.seek(0)
            return form
    if what := described(given.path, given.head):
        raise CostaError(f"it is not in a format that costa restores: it is {what}")
    raise CostaError("its format is unknown")
