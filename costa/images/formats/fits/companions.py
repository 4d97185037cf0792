"""The HDUs that say how well each pixel of an image was measured: its errors and its flags."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from costa.images.formats.fits.cards import cards_of

# The power of the standard deviation that an HDU holds, by its name; astropy's UNCERT says so in UTYPE.
_POWERS = {
    **dict.fromkeys(("ERR", "ERROR", "SIGMA", "STDDEV", "UNCERT", "STDDEVUNCERTAINTY"), 1),
    **dict.fromkeys(("VAR", "VARIANCE", "STAT", "VARIANCEUNCERTAINTY"), 2),
    **dict.fromkeys(("IVAR", "INVVAR", "INVERSEVARIANCE"), -2),
}
_FLAGS = ("DQ", "MASK", "BPM", "QUALITY")
# The Rubin Observatory's masks name their bits, and most are no fault.
_BAD_BITS = ("MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA")


def power_of(hdu: Any) -> int | None:
    """1 for errors, 2 for variances and −2 for their inverse."""
    name = "VAR" if hdu.name.startswith("VAR_") else hdu.name
    return _POWERS.get(str(hdu.header.get("UTYPE", "")).upper(), _POWERS.get(name))


def describes_pixels(hdu: Any) -> bool:
    return hdu.name in _FLAGS or power_of(hdu) is not None


def companions(hdus: Any, index: int) -> list[int]:
    """The other images on the grid of this one. Of several with one name, the n-th goes with the n-th."""
    own, names = hdus[index], [hdu.name for hdu in hdus]

    def matches(other: int) -> bool:
        if "EXTVER" in own.header and "EXTVER" in hdus[other].header:
            return own.ver == hdus[other].ver
        return names[:other].count(names[other]) == names[:index].count(own.name)

    return [
        other
        for other, hdu in enumerate(hdus)
        if hdu.is_image and hdu.name != own.name and hdu.shape[-2:] == own.shape[-2:] and matches(other)
    ]


@dataclass(frozen=True)
class Quality:
    """The arrays are (planes, H, W), or None where the file has nothing to say."""

    variance: np.ndarray | None = None
    good: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _flagged(hdus: Any, index: int) -> np.ndarray:
    header, flags = hdus[index].header, np.nan_to_num(hdus[index].data, nan=1).astype(np.int64)
    if bits := [header[name] for name in _BAD_BITS if isinstance(header.get(name), int)]:
        return flags & sum(1 << bit for bit in bits) != 0
    # Webb's lowest bit says "do not use", and the others tell what was corrected.
    return (flags & 1 if cards_of(hdus, index).get("TELESCOP") == "JWST" else flags) != 0


def _variance(hdu: Any, power: int) -> tuple[np.ndarray, np.ndarray] | None:
    """And where it is known. None for an HDU that only holds a place."""
    with np.errstate(all="ignore"):
        variance = np.asarray(hdu.data, np.float64) ** (2 // power)
    known = np.isfinite(variance)
    if not (sound := variance[known & (variance > 0)]).size or known.mean() < 0.5:
        return None
    return np.where(known, variance, np.median(sound)).clip(min=sound.min()), known


def quality_of(hdus: Any, index: int) -> Quality:
    shape = hdus[index].shape
    fitting = [other for other in companions(hdus, index) if hdus[other].shape in (shape, shape[-2:])]
    variance, good, notes, warnings = None, np.ones(shape, bool), [], []
    for other in fitting:
        name = hdus[other].name
        if name in _FLAGS and (flagged := _flagged(hdus, other)).mean() > 0.5:
            warnings.append(f"{name} is not 0 at most pixels, so it was not taken for flags of bad ones")
        elif name in _FLAGS and flagged.any():
            good &= ~flagged
            notes.append(f"the {flagged.sum():,} pixels that {name} flags were left out, and filled in")
        elif variance is None and name in _POWERS and (found := _variance(hdus[other], power_of(hdus[other]) or 1)):
            variance = np.broadcast_to(found[0], shape).reshape(-1, *shape[-2:])
            good &= found[1] | ~np.isfinite(hdus[index].data)
            notes.append(f"{name} was read as the noise; in the output it is still that of the input")
    return Quality(variance, None if good.all() else good.reshape(-1, *shape[-2:]), tuple(notes), tuple(warnings))
