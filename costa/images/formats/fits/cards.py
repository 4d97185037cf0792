"""What a header says about its pixels: their size on the sky, and whether a value is the flux within one."""

import math
import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from costa.images.acquisition import positive

# In seconds of arc, for the first axis or for both; and for the second.
ANGLES = {"PIXELSCL": "", "PIXSCALE": "", "SECPIX": "", "SECPIX1": "SECPIX2", "PIXSCAL1": "PIXSCAL2"}
_CELESTIAL = re.compile(r"RA--|DEC-|.LON|.LAT|..LN|..LT")
_PER_AREA = re.compile(r"(?<![a-z])(sr|ster\w*|arc\w+|mas|deg\w*|rad|beam|k?pc|mag)(?![a-z])")
_FLUX = re.compile(
    r"pix|jy|jansky|magg|erg|(?<![a-z])(adus?|dns?|counts?|cts?|cps|electrons?|e|photons?|ph|w)(?![a-z])"
)


def cards_of(hdus: Any, index: int) -> Mapping[str, Any]:
    """An HDU's own, and then those of a primary HDU that has no image."""
    return ChainMap(hdus[index].header, *([] if hdus[0].shape else [hdus[0].header]))


def pixel_angles(cards: Mapping[str, Any]) -> tuple[float, float] | None:
    """The height and the width of a pixel, in seconds of arc."""

    def number(*keys: str, default: float) -> float:
        return next((cards[key] for key in keys if isinstance(cards.get(key), int | float)), default)

    def step(world: int, pixel: int) -> float:
        if any(key in cards for key in ("CD1_1", "CD1_2", "CD001001")):
            return number(f"CD{world}_{pixel}", f"CD00{world}00{pixel}", default=0)
        turn = number(f"PC{world}_{pixel}", f"PC00{world}00{pixel}", default=world == pixel)
        return turn * number(f"CDELT{world}", default=0)

    if _CELESTIAL.match(str(cards.get("CTYPE1", ""))):
        arcsec = {"arcsec": 1, "arcmin": 60, "mas": 1e-3}.get(str(cards.get("CUNIT1", "")).strip().lower(), 3600)
        height, width = (arcsec * math.hypot(step(1, axis), step(2, axis)) for axis in (2, 1))
        if height and width:
            return height, width
    for first, second in ANGLES.items():
        if size := positive(cards.get(first)):
            return positive(cards.get(second) if second else None) or size, size
    return None


def oversampling(cards: Mapping[str, Any]) -> float | None:
    """Taps to a detector's pixel. WebbPSF's OVERSAMP may be that of its own transforms, and its DET_SAMP never is."""
    return positive(cards.get("DET_SAMP")) or positive(cards.get("OVERSAMP"))


def is_flux_per_pixel(cards: Mapping[str, Any]) -> bool | None:
    """False for a surface brightness, and None if the unit is not stated or not known."""
    unit = str(cards.get("BUNIT") or "").lower()
    return False if _PER_AREA.search(unit) else True if _FLUX.search(unit) else None
