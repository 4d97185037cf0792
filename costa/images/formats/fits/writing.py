"""Write the restored images into the HDUs that they came from. Every other HDU is kept, and follows their grid."""

import math
from dataclasses import replace
from itertools import groupby
from textwrap import wrap
from typing import Any

import numpy as np

from costa.images.formats.extras import require
from costa.images.formats.fits.cards import cards_of, is_flux_per_pixel
from costa.images.formats.fits.companions import companions, power_of
from costa.images.formats.fits.enlarging import enlarge_cards
from costa.images.levels import repeated
from costa.images.metadata import Kept, Metadata
from costa.images.stack import Stack
from costa.images.streams import Output

_HISTORY_WIDTH = 72


def write_fits(output: Output, stack: Stack) -> list[str]:
    fits, losses = require("fits"), []
    if Kept.FITS not in stack.arrangement.headers:
        planes = replace(stack, frames=[replace(f, metadata=replace(f.metadata, layout="CHW")) for f in stack.frames])
        array = planes.array()
        hdu = fits.PrimaryHDU(np.ascontiguousarray(array[..., 0, :, :] if array.shape[-3] == 1 else array))
        if (metadata := stack.frames[0].metadata).origin:
            hdu.header.update({f"LTV{axis}": -start for axis, start in enumerate(metadata.origin[: array.ndim], 1)})
            enlarge_cards(hdu.header, metadata.zoom, metadata.centred)
        _record(hdu.header, output.provenance)
        hdu.writeto(output.file)
        return []
    old = stack.arrangement.headers[Kept.FITS]
    hdus = list(old)

    def put(index: int, data: np.ndarray | None, metadata: Metadata) -> None:
        header = _updated(old[index].header.copy(), metadata, None if data is None else data.dtype)
        losses.extend(enlarge_cards(header, metadata.zoom, metadata.centred) if metadata.resized else [])
        hdus[index] = (fits.ImageHDU if index else fits.PrimaryHDU)(data, header)

    if not old[0].shape:  # Its cards may stand for those of the images.
        put(0, None, stack.frames[0].metadata)
        _record(hdus[0].header, output.provenance)
    for index, group in groupby(stack.frames, lambda frame: frame.metadata.fits_index or 0):
        frames = list(group)
        data, metadata = np.stack([np.moveaxis(frame.samples, 2, 0) for frame in frames]), frames[0].metadata
        put(index, data.reshape(*old[index].shape[:-2], *data.shape[1 if data.shape[1] > 1 else 2 :]), metadata)
        _record(hdus[index].header, output.provenance or "Restored with costa")
        if metadata.blank is not None and data.dtype.kind != "f":  # It counts as stored, and the type may be new.
            hdus[index].header["BLANK"] = int(metadata.blank - hdus[index].header.get("BZERO", 0))
        for other in companions(old, index) if metadata.resized else ():
            put(other, _enlarged(old, other, data.shape[-2:], metadata), metadata)
    signed = any(key in hdu.header for hdu in old for key in ("CHECKSUM", "DATASUM"))
    # Capture programs write cards that break the standard, and those must not cost the result.
    fits.HDUList(hdus).writeto(output.file, output_verify="silentfix+ignore", checksum=signed)
    return list(dict.fromkeys(losses))


def _record(header: Any, provenance: str) -> None:
    for line in provenance.splitlines():
        for card in wrap(line.encode("unicode_escape").decode(), _HISTORY_WIDTH, break_on_hyphens=False):
            header.add_history(card)


def _updated(header: Any, metadata: Metadata, dtype: np.dtype | None) -> Any:
    stale = ["DATAMIN", "DATAMAX", *(("BLANK", "BSCALE", "BZERO") if dtype and dtype.kind == "f" else ())]
    if metadata.mosaic and metadata.colours == 3:  # An enlarged mosaic stays developed.
        stale += ["BAYERPAT", "XBAYROFF", "YBAYROFF", "COLORTYP"]
    for key in stale + ["BUNIT"] * metadata.is_ratio:
        header.remove(key, ignore_missing=True)
    return header


def _enlarged(hdus: Any, index: int, size: tuple[int, ...], metadata: Metadata) -> np.ndarray:
    """Errors are such that, added in quadrature over an aperture, they give the error of its flux as before."""
    data, area = repeated(np.asarray(hdus[index].data), size), math.prod(metadata.zoom)
    if power := power_of(hdus[index]):
        factor = area ** (power / 2 * (-1 if metadata.per_pixel else 1))
    elif data.dtype.kind == "f" and "BUNIT" in hdus[index].header and is_flux_per_pixel(cards_of(hdus, index)):
        factor = 1 / area
    else:
        return data
    return np.multiply(data, factor, dtype=np.promote_types(data.dtype.newbyteorder("="), np.float32))
