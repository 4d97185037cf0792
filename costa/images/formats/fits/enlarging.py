"""The cards that count in pixels, for smaller pixels."""

import re
from string import ascii_uppercase
from typing import Any

from costa.images.formats.fits.cards import ANGLES

_WIDTHS = ("XPIXSZ", "PIXSIZE1", "XPIXELSZ", *ANGLES)
_HEIGHTS = ("YPIXSZ", "PIXSIZE2", "YPIXELSZ", *filter(None, ANGLES.values()))
_AREAS = ("PIXAR_SR", "PIXAR_A2")
# In the image's own pixels. CCDSEC and DETSEC are in the detector's.
SECTIONS = ("DATASEC", "TRIMSEC", "BIASSEC")
_TABLES = ("CPDIS1", "CPDIS2", "CQDIS1", "CQDIS2", "D2IMDIS1", "D2IMDIS2")


def _change(header: Any, key: str, factor: float, shift: float = 0.0) -> None:
    if isinstance(header.get(key), int | float):
        header[key] = factor * header[key] + shift


def enlarge_cards(header: Any, zoom: tuple[float, float], centred: bool) -> list[str]:
    """In place. Returns a line if something cannot follow."""
    zooms = dict(enumerate(zoom, 1))
    shifts = {axis: (1 - factor) / (2 if centred else 1) for axis, factor in zooms.items()}
    for key in set(header):
        if powers := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):  # SIP's distortion, a polynomial in pixels
            _change(header, key, zoom[key[0] == "B"] / zoom[0] ** int(powers[1]) / zoom[1] ** int(powers[2]))
        elif key in (*_WIDTHS, *_HEIGHTS):
            _change(header, key, 1 / zoom[key in _HEIGHTS])
        elif key in _AREAS:
            _change(header, key, 1 / zoom[0] / zoom[1])
        elif key in SECTIONS:
            header[key] = _section(header[key], zoom)
    return [] if move_cards(header, zooms, shifts) else ["its tables of distortion are still in pixels of the input"]


def move_cards(header: Any, zooms: dict[int, float], shifts: dict[int, float]) -> bool:
    """In place: along each axis, an old pixel p lies at zoom·p + shift. Returns whether every coordinate follows."""
    for system in ("", *ascii_uppercase):
        _world(header, system, zooms, shifts)
    _plate(header, zooms, shifts)
    _detector(header, zooms, shifts)
    return not any(key in header for key in _TABLES)


def _world(header: Any, system: str, zooms: dict[int, float], shifts: dict[int, float]) -> None:
    pattern = re.compile(rf"(CD|PC)(?:(\d)_(\d){system}" + (")" if system else r"|00(\d)00(\d))"))
    matrix = {key: [part for part in found.groups() if part] for key in header if (found := pattern.fullmatch(key))}
    if not matrix and not any(f"{key}1{system}" in header for key in ("CRPIX", "CDELT", "CTYPE")):
        return
    for axis, zoom in zooms.items():
        header.setdefault(f"CRPIX{axis}{system}", 0.0)
        _change(header, f"CRPIX{axis}{system}", zoom, shifts[axis])
        if {kind for kind, *_ in matrix.values()} != {"CD"}:
            header.setdefault(f"CDELT{axis}{system}", 1.0)
        _change(header, f"CDELT{axis}{system}", 1 / zoom)
    for key, (kind, world, pixel) in matrix.items():
        # PC is multiplied by the CDELT of its row, which has just been divided.
        _change(header, key, (zooms.get(int(world), 1) if kind == "PC" else 1) / zooms.get(int(pixel), 1))


def _plate(header: Any, zooms: dict[int, float], shifts: dict[int, float]) -> None:
    """The Digitized Sky Survey's place on the plate is PPO − PIXELSZ·(p + CNPIX − ½), with a whole CNPIX."""
    for axis, letter, centre in ((1, "X", "PPO3"), (2, "Y", "PPO6")):
        if all(isinstance(header.get(key), int | float) for key in (f"CNPIX{axis}", f"{letter}PIXELSZ", centre)):
            corner = zooms[axis] * (header[f"CNPIX{axis}"] - 0.5) + 0.5 - shifts[axis]
            header[f"CNPIX{axis}"] = round(corner)
            header[centre] += header[f"{letter}PIXELSZ"] * (round(corner) - corner)
            if isinstance(count := header.get(f"{letter}PIXELS"), int):
                header[f"{letter}PIXELS"] = round(zooms[axis] * count)


def _detector(header: Any, zooms: dict[int, float], shifts: dict[int, float]) -> None:
    """IRAF's map from the detector's pixels to the image's."""
    if not any(key in header for key in ("LTV1", "LTV2", "LTM1_1", "LTM2_2")):
        return
    for axis, zoom in zooms.items():
        header.setdefault(f"LTV{axis}", 0.0)
        header.setdefault(f"LTM{axis}_{axis}", 1.0)
        _change(header, f"LTV{axis}", zoom, shifts[axis])
        for other in zooms:
            _change(header, f"LTM{axis}_{other}", zoom)


def _section(text: Any, zoom: tuple[float, float]) -> Any:
    if not (found := re.fullmatch(r"\[(\d+):(\d+),(\d+):(\d+)]", str(text).replace(" ", ""))):
        return text
    ranges = []
    for factor, ends in zip(zoom, (found.group(1, 2), found.group(3, 4)), strict=True):
        first, last = map(int, ends)
        new = round(factor * (min(first, last) - 1)) + 1, round(factor * max(first, last))
        ranges.append("{}:{}".format(*new[:: 1 if first <= last else -1]))
    return f"[{','.join(ranges)}]"
