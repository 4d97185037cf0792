"""Every format. A file is read by its content, and written by its name."""

import re
from pathlib import Path

from costa.errors import CostaError
from costa.images.formats.fits import FITS
from costa.images.formats.format import Format
from costa.images.formats.medical.nifti import NIFTI
from costa.images.formats.npy import NPY
from costa.images.formats.photos.avif import AVIF
from costa.images.formats.photos.bmp import BMP
from costa.images.formats.photos.heic import HEIC
from costa.images.formats.photos.jpeg import JPEG
from costa.images.formats.photos.png import PNG
from costa.images.formats.photos.webp import WEBP
from costa.images.formats.tiff.format import TIFF
from costa.images.streams import Input

# Of two that begin alike, the more particular comes first.
FORMATS = (PNG, JPEG, TIFF, WEBP, AVIF, HEIC, BMP, NPY, FITS, NIFTI)
BY_SUFFIX = {suffix: form for form in FORMATS for suffix in form.suffixes}


def suffix_of(path: Path) -> str:
    """In lower case, and with both parts of one such as `.nii.gz`."""
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in BY_SUFFIX else path.suffix.lower()


def result_name(path: Path) -> Path:
    """`path`, with another suffix if its format cannot be written."""
    form = BY_SUFFIX.get(suffix_of(path))
    return path.with_suffix(form.successor) if form and form.successor else path


def candidates(head: bytes) -> list[Format]:
    return [form for form in FORMATS if re.match(form.magic, head, re.DOTALL)]


def recognized(given: Input) -> Format:
    if not given.head:
        raise CostaError("it is empty")
    for form in candidates(given.head):
        if given.gzipped and not any(suffix.endswith(".gz") for suffix in form.suffixes):
            raise CostaError(f"it is a {form.name} file inside gzip; unpack it first")
        if form.confirm is None or form.confirm(given):
            given.file.seek(0)
            return form
    raise CostaError(f"its format is unknown: not a {', '.join(form.name for form in FORMATS)} file")
