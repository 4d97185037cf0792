"""FITS files, through astropy. The header and the units that hold no picture are written back."""

import re
from dataclasses import replace
from functools import partial
from itertools import groupby
from string import ascii_uppercase
from typing import Any, BinaryIO

import numpy as np

from costa.errors import CostaError
from costa.images.arrays import array_sources
from costa.images.extras import require
from costa.images.metadata import Metadata
from costa.images.source import Arrangement, Contents
from costa.images.stack import Stack

_PIXEL_SIZES = ("XPIXSZ", "YPIXSZ", "PIXSIZE1", "PIXSIZE2", "PIXSCALE", "SECPIX", "SECPIX1", "SECPIX2")
_MOSAIC = "its header has BAYERPAT, so it may be a raw colour mosaic, which must be debayered first"


def open_fits(file: BinaryIO) -> Contents:
    """The first image, or the one named SCI, and every other of its name. Errors and flags are no pictures."""
    fits = require("fits")
    # astropy would turn integers with a BLANK into floats, and would close our file when it is done.
    units = fits.HDUList.fromstring(file.read(), ignore_blank=True, lazy_load_hdus=False)
    images = [index for index, unit in enumerate(units) if unit.is_image and sum(n > 1 for n in unit.shape) >= 2]
    if not images:
        raise CostaError("it holds no image")
    name = "SCI" if any(units[index].name == "SCI" for index in images) else units[images[0]].name
    chosen, sources = [index for index in images if units[index].name == name], []
    for index in chosen:
        unit = units[index]
        planes = array_sources(unit.shape, partial(_load, unit, blank := _blank(unit.header)), "HW")
        sources += [replace(plane, fits_index=index, blank=blank) for plane in planes]
    shape = units[chosen[0]].shape[:-2]
    if len(chosen) > 1:
        shape = (len(chosen), *shape) if len({units[index].shape for index in chosen}) == 1 else (len(sources),)
    others = [units[index].name or f"number {index}" for index in images if index not in chosen]
    notes = (f"only the image {name} is restored, not {', '.join(dict.fromkeys(others))}",) if others else ()
    mosaic = len(sources) == 1 and units[chosen[0]].header.get("BAYERPAT")
    return Contents(sources, Arrangement(shape=shape, fits=units, notes=notes, warnings=(_MOSAIC,) if mosaic else ()))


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


def write_fits(file: BinaryIO, stack: Stack) -> None:
    fits = require("fits")
    if stack.arrangement.fits is None:
        planes = replace(stack, frames=[replace(f, metadata=replace(f.metadata, layout="CHW")) for f in stack.frames])
        array = planes.array()
        fits.PrimaryHDU(np.ascontiguousarray(array[..., 0, :, :] if array.shape[-3] == 1 else array)).writeto(file)
        return
    units = list(stack.arrangement.fits)
    signed = any("CHECKSUM" in unit.header for unit in units)
    for index, group in groupby(stack.frames, lambda frame: frame.metadata.fits_index or 0):
        frames, old = list(group), units[index]
        data = np.stack([frame.samples[..., 0] for frame in frames])
        header = _updated(old.header.copy(), frames[0].metadata, data.dtype)
        units[index] = (fits.ImageHDU if index else fits.PrimaryHDU)(
            data.reshape(*old.shape[:-2], *data.shape[1:]), header
        )
    # Capture programs write cards that break the standard, and those must not cost the result.
    fits.HDUList(units).writeto(file, output_verify="silentfix+ignore", checksum=signed)


def _updated(header: Any, metadata: Metadata, dtype: np.dtype) -> Any:
    for key in ("DATAMIN", "DATAMAX", *(("BLANK", "BSCALE", "BZERO") if dtype.kind == "f" else ())):
        header.remove(key, ignore_missing=True)
    header.add_history("Restored with costa")
    if (scale := metadata.scale) == 1:
        return header
    first = (scale + 1) / 2 if metadata.centred else 1  # where the old pixel 1 now lies

    def change(key: str, factor: float, shift: float = 0.0) -> None:
        if isinstance(header.get(key), int | float):
            header[key] = factor * header[key] + shift

    for system in ("", *ascii_uppercase):
        if not any(f"{key}1{system}" in header for key in ("CRPIX", "CDELT", "CTYPE")):
            continue
        matrix = [key for key in header if re.fullmatch(rf"CD\d_[12]{system}", key)]
        for axis in (1, 2):
            header.setdefault(f"CRPIX{axis}{system}", 0.0)
            change(f"CRPIX{axis}{system}", scale, first - scale)
            if not matrix:
                header.setdefault(f"CDELT{axis}{system}", 1.0)
            change(f"CDELT{axis}{system}", 1 / scale)
        for key in matrix:
            change(key, 1 / scale)
    for key in list(header):
        if powers := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):  # SIP's distortion, a polynomial in pixels
            change(key, scale ** (1 - int(powers[1]) - int(powers[2])))
        elif key in _PIXEL_SIZES:
            change(key, 1 / scale)
    return header
