"""GeoTIFF's place on the map, for a region or for smaller pixels."""

import re

import numpy as np

from costa.images.metadata import Metadata, Tag

SCALE, TIE_POINTS, MATRIX, KEYS, GDAL, RPC = 33550, 33922, 34264, 34735, 42112, 50844
PLACE = (SCALE, TIE_POINTS, MATRIX, RPC)
_DOUBLE, _RASTER_TYPE, _PIXEL_IS_POINT, _RPC_NUMBERS = 12, 1025, 2, 92


def placed(tags: list[Tag], metadata: Metadata, byteorder: str) -> list[Tag]:
    by_code = {tag[0]: tag for tag in tags}
    if GDAL in by_code:
        text = re.sub(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', b"", by_code[GDAL][3])
        by_code[GDAL] = (GDAL, by_code[GDAL][1], len(text), text, True)
    found = {
        code: np.frombuffer(value, byteorder + "f8").astype(float)
        for code, kind, _, value, _ in tags
        if code in PLACE and kind == _DOUBLE and metadata.moved
    }
    keys = np.frombuffer(by_code[KEYS][3] if KEYS in by_code else b"", byteorder + "u2").tolist()
    points = (_RASTER_TYPE, _PIXEL_IS_POINT) in zip(keys[::4], keys[3::4], strict=False)
    # A pixel's coordinate is that of its middle, or of its corner. The old u is now zoom * u + shift.
    zoom = np.array(metadata.zoom, float)
    middles = metadata.centred * (zoom - 1) / 2 - zoom * (metadata.origin or (0, 0))[:2]
    shift = middles if points else middles - (zoom - 1) / 2
    if len(found.get(SCALE, ())) >= 2:
        found[SCALE][:2] /= zoom
    if TIE_POINTS in found and not len(found[TIE_POINTS]) % 6:
        ties = found[TIE_POINTS].reshape(-1, 6)
        ties[:, :2] *= zoom
        if SCALE in found and len(ties) == 1:  # Many readers take it for the first pixel, whatever it says.
            ties[:, 3:5] -= shift * found[SCALE][:2] * (1, -1)
        else:
            ties[:, :2] += shift
    if len(found.get(MATRIX, ())) == 16:
        matrix = found[MATRIX].reshape(4, 4)
        matrix[:, :2] /= zoom
        matrix[:, 3] -= matrix[:, :2] @ shift
    if len(found.get(RPC, ())) == _RPC_NUMBERS:  # the offsets and the scales of line and sample
        found[RPC][2:4] = zoom[::-1] * found[RPC][2:4] + middles[::-1]
        found[RPC][7:9] *= zoom[::-1]
    by_code |= {code: (code, _DOUBLE, len(numbers), tuple(numbers), True) for code, numbers in found.items()}
    return list(by_code.values())
