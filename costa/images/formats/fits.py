"""FITS files, through astropy. The header and the units that hold no picture are written back."""

import re
from dataclasses import replace
from functools import partial
from itertools import groupby
from string import ascii_uppercase
from typing import Any

import numpy as np

from costa.errors import CostaError
from costa.images.formats.arrays import array_sources
from costa.images.formats.extras import require
from costa.images.formats.format import MIXED, NUMBERS, Contents, Format
from costa.images.metadata import Kept, Metadata
from costa.images.mosaic import BAYER_PATTERNS
from costa.images.stack import Arrangement, Stack
from costa.images.streams import Input, Output

_PIXEL_SIZES = ("XPIXSZ", "YPIXSZ", "PIXSIZE1", "PIXSIZE2", "PIXSCALE", "SECPIX", "SECPIX1", "SECPIX2")


def _open(given: Input) -> Contents:
    """The first image, or the one named SCI, and every other of its name. Errors and flags are no pictures."""
    fits = require("fits")
    # astropy would turn integers with a BLANK into floats, and would close our file when it is done.
    units = fits.HDUList.fromstring(given.file.read(), ignore_blank=True, lazy_load_hdus=False)
    images = [index for index, unit in enumerate(units) if unit.is_image and sum(n > 1 for n in unit.shape) >= 2]
    if not images:
        raise CostaError("it holds no image")
    name = "SCI" if any(units[index].name == "SCI" for index in images) else units[images[0]].name
    chosen, sources = [index for index in images if units[index].name == name], []
    for index in chosen:
        unit = units[index]
        planes = array_sources(unit.shape, partial(_load, unit, blank := _blank(unit.header)), "HW")
        sources += [replace(plane, fits_index=index, blank=blank, mosaic=_mosaic(unit)) for plane in planes]
    shape = units[chosen[0]].shape[:-2]
    if len(chosen) > 1:
        shape = (len(chosen), *shape) if len({units[index].shape for index in chosen}) == 1 else (len(sources),)
    others = [units[index].name or f"number {index}" for index in images if index not in chosen]
    notes = (f"only the image {name} is restored, not {', '.join(dict.fromkeys(others))}",) if others else ()
    return Contents(sources, Arrangement(shape=shape, headers={Kept.FITS: units}, notes=notes))


def _mosaic(unit: Any) -> str:
    """The pattern at the first stored pixel. A cube of three planes has been developed, whatever its header says."""
    pattern = str(unit.header.get("BAYERPAT", "")).strip().upper()
    if pattern not in BAYER_PATTERNS or unit.shape[-3:-2] == (3,):
        return ""
    shifts = [int(float(unit.header.get(f"{axis}BAYROFF") or 0)) for axis in "YX"]
    if unit.header.get("ROWORDER") == "BOTTOM-UP":  # The pattern is named from the top.
        shifts[0] += unit.shape[-2] - 1
    return "".join(np.roll(np.reshape(list(pattern), (2, 2)), shifts, (0, 1)).ravel())


def _blank(header: Any) -> float | None:
    if header["BITPIX"] < 0 or not isinstance(header.get("BLANK"), int):
        return None
    return header.get("BZERO", 0) + header.get("BSCALE", 1) * header["BLANK"]


def _load(unit: Any, blank: float | None) -> np.ndarray:
    """Integers with a BSCALE become floats, where NaN takes the place of the blank."""
    step = abs(unit.header.get("BSCALE", 1))
    data = np.array(unit.data)
    if blank is not None and data.dtype.kind == "f":
        data[np.abs(data - blank) < step / 2] = np.nan
    return data


def _write(output: Output, stack: Stack) -> list[str]:
    fits, file = require("fits"), output.file
    if Kept.FITS not in stack.arrangement.headers:
        planes = replace(stack, frames=[replace(f, metadata=replace(f.metadata, layout="CHW")) for f in stack.frames])
        array = planes.array()
        fits.PrimaryHDU(np.ascontiguousarray(array[..., 0, :, :] if array.shape[-3] == 1 else array)).writeto(file)
        return []
    units = list(stack.arrangement.headers[Kept.FITS])
    signed = any("CHECKSUM" in unit.header for unit in units)
    for index, group in groupby(stack.frames, lambda frame: frame.metadata.fits_index or 0):
        frames, old = list(group), units[index]
        data = np.stack([np.moveaxis(frame.samples, 2, 0) for frame in frames])
        header = _updated(old.header.copy(), frames[0].metadata, data.dtype)
        header.add_history(output.provenance or "Restored with costa")
        units[index] = (fits.ImageHDU if index else fits.PrimaryHDU)(
            data.reshape(*old.shape[:-2], *data.shape[1 if data.shape[1] > 1 else 2 :]), header
        )
    # Capture programs write cards that break the standard, and those must not cost the result.
    fits.HDUList(units).writeto(file, output_verify="silentfix+ignore", checksum=signed)
    return []


def _updated(header: Any, metadata: Metadata, dtype: np.dtype) -> Any:
    for key in ("DATAMIN", "DATAMAX", *(("BLANK", "BSCALE", "BZERO") if dtype.kind == "f" else ())):
        header.remove(key, ignore_missing=True)
    if metadata.mosaic and metadata.colours == 3:  # An enlarged mosaic stays developed.
        for key in ("BAYERPAT", "XBAYROFF", "YBAYROFF", "COLORTYP"):
            header.remove(key, ignore_missing=True)
    if not metadata.resized:
        return header
    zoom = dict(enumerate(metadata.zoom, 1))

    def change(key: str, factor: float, shift: float = 0.0) -> None:
        if isinstance(header.get(key), int | float):
            header[key] = factor * header[key] + shift

    for system in ("", *ascii_uppercase):
        if not any(f"{key}1{system}" in header for key in ("CRPIX", "CDELT", "CTYPE")):
            continue
        matrix = [key for key in header if re.fullmatch(rf"CD\d_[12]{system}", key)]
        for axis, scale in zoom.items():
            first = (scale + 1) / 2 if metadata.centred else 1  # where the old pixel 1 now lies
            header.setdefault(f"CRPIX{axis}{system}", 0.0)
            change(f"CRPIX{axis}{system}", scale, first - scale)
            if not matrix:
                header.setdefault(f"CDELT{axis}{system}", 1.0)
            change(f"CDELT{axis}{system}", 1 / scale)
        for key in matrix:
            change(key, 1 / zoom[int(key[4])])
    for key in list(header):
        if powers := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):  # SIP's distortion, a polynomial in pixels
            change(key, zoom[1 if key[0] == "A" else 2] / zoom[1] ** int(powers[1]) / zoom[2] ** int(powers[2]))
        elif key in _PIXEL_SIZES:
            change(key, 1 / zoom[2 if key[0] == "Y" or key[-1] == "2" else 1])
    return header


FITS = Format(
    name="FITS",
    suffixes=(".fits", ".fit", ".fts"),
    magic=rb"SIMPLE  =",
    extra="fits",
    open=_open,
    write=_write,
    refusal=lambda stack: None if stack.uniform or Kept.FITS in stack.arrangement.headers else MIXED,
    dtypes=NUMBERS,
    alpha=False,
    mosaic=True,
    stacks=True,
    mixed=True,
    keeps=(Kept.FITS,),
)
