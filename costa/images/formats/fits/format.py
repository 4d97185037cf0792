"""Which HDUs of a FITS file hold its pictures, and their samples."""

import io
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from costa.errors import CostaError
from costa.images.formats.arrays import array_sources
from costa.images.formats.extras import require
from costa.images.formats.fits.cards import cards_of, is_flux_per_pixel
from costa.images.formats.fits.companions import describes_pixels
from costa.images.formats.fits.writing import write_fits
from costa.images.formats.format import MIXED, NUMBERS, Contents, Format
from costa.images.metadata import Kept
from costa.images.mosaic import BAYER_PATTERNS
from costa.images.stack import Arrangement
from costa.images.streams import Input


def _open(given: Input) -> Contents:
    """The first image, or the one named SCI, and every other of its name. Errors and flags are no pictures."""
    fits = require("fits")
    # astropy would turn integers with a BLANK into floats, and would close our file when it is done.
    hdus = fits.HDUList.fromstring(_checked_content(given), ignore_blank=True, lazy_load_hdus=False)
    images = [index for index, hdu in enumerate(hdus) if hdu.is_image and sum(n > 1 for n in hdu.shape) >= 2]
    if not images:
        raise CostaError("it holds no image")
    name = hdus[min(images, key=lambda index: (hdus[index].name != "SCI", describes_pixels(hdus[index])))].name
    chosen, sources = [index for index in images if hdus[index].name == name], []
    for index in chosen:
        hdu = hdus[index]
        planes = array_sources(hdu.shape, partial(_load, hdu, blank := _blank(hdu.header)), "HW")
        stated: dict[str, Any] = {"mosaic": _mosaic(hdu), "per_pixel": is_flux_per_pixel(cards_of(hdus, index))}
        sources += [replace(plane, fits_index=index, blank=blank, **stated) for plane in planes]
    shape = hdus[chosen[0]].shape[:-2]
    if len(chosen) > 1:
        shape = (len(chosen), *shape) if len({hdus[index].shape for index in chosen}) == 1 else (len(sources),)
    others = [hdus[n].name or f"number {n}" for n in images if n not in chosen and not describes_pixels(hdus[n])]
    notes = (f"only the image {name} is restored, not {', '.join(dict.fromkeys(others))}",) if others else ()
    return Contents(sources, Arrangement(shape=shape, headers={Kept.FITS: hdus}, notes=notes))


def _checked_content(given: Input) -> bytes:
    """astropy reads a damaged file as far as it goes, and the output would get valid checksums."""
    content = given.file.read()
    with warnings.catch_warnings(action="ignore"):
        hdus = require("fits").open(io.BytesIO(content), disable_image_compression=True, lazy_load_hdus=False)
    for number, hdu in enumerate(hdus):
        start = hdu.fileinfo()["datLoc"]
        end = start + hdu.fileinfo()["datSpan"]
        if start + hdu.size > len(content):
            raise CostaError(f"the FITS file is truncated in HDU {number}")
        if (stated := str(hdu.header.get("DATASUM", "")).strip()).isdecimal():
            words = np.frombuffer(content[start:end].ljust(end - start, b"\0"), ">u4")
            if (int(words.sum(dtype=np.uint64)) - int(stated)) % (2**32 - 1):  # a ones' complement sum
                raise CostaError(f"the FITS file is corrupt: the data of HDU {number} contradict its DATASUM")
    if content[end : end + 8] and b"XTENSION".startswith(content[end : end + 8]):
        raise CostaError(f"the FITS file is truncated or corrupt in the header of HDU {len(hdus)}")
    if isinstance(count := hdus[0].header.get("NEXTEND"), int) and count >= len(hdus) > 1:
        raise CostaError(f"the FITS file is truncated: NEXTEND is {count}, and it has {len(hdus) - 1} extensions")
    return content


def _mosaic(hdu: Any) -> str:
    """The pattern at the first stored pixel. A cube of three planes has been developed, whatever its header says."""
    pattern = str(hdu.header.get("BAYERPAT", "")).strip().upper()
    if pattern not in BAYER_PATTERNS or hdu.shape[-3:-2] == (3,):
        return ""
    shifts = [int(float(hdu.header.get(f"{axis}BAYROFF") or 0)) for axis in "YX"]
    if hdu.header.get("ROWORDER") == "BOTTOM-UP":  # The pattern is named from the top.
        shifts[0] += hdu.shape[-2] - 1
    return "".join(np.roll(np.reshape(list(pattern), (2, 2)), shifts, (0, 1)).ravel())


def _blank(header: Any) -> float | None:
    if header["BITPIX"] < 0 or not isinstance(header.get("BLANK"), int):
        return None
    return header.get("BZERO", 0) + header.get("BSCALE", 1) * header["BLANK"]


def _load(hdu: Any, blank: float | None) -> np.ndarray:
    """Integers with a BSCALE become floats, where NaN takes the place of the blank."""
    step = abs(hdu.header.get("BSCALE", 1))
    data = np.array(hdu.data)
    if blank is not None and data.dtype.kind == "f":
        data[np.abs(data - blank) < step / 2] = np.nan
    return data


FITS = Format(
    name="FITS",
    suffixes=(".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz"),
    magic=rb"SIMPLE  =",
    extra="fits",
    open=_open,
    write=write_fits,
    refusal=lambda stack: None if stack.uniform or Kept.FITS in stack.arrangement.headers else MIXED,
    dtypes=NUMBERS,
    alpha=False,
    mosaic=True,
    stacks=True,
    mixed=True,
    keeps=(Kept.FITS, Kept.ORIGIN),
)
FPACKED = replace(FITS, suffixes=(".fz",), write=None, successor=".fits")
