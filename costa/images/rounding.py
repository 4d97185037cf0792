"""Integers that hold the same flux.

Rounding each to the nearest loses what is spread under half a count, and clipping what is gathered over the top.
"""

import numpy as np

TILE = 16
# Settles ties, as on a flat background, in an even pattern.
_NUDGES = (np.arange(TILE**2) * 0.6180339887 % 1 * 1e-4).astype(np.float32)


def spill(values: np.ndarray, top: float, closed: np.ndarray, saturated: np.ndarray) -> int:
    """Of (H, W), in place: what is over `top` fills the nearest pixels that have room and are not `closed`.

    A source that was `saturated` in the input is left alone, since its flux is a guess. Gives how many overflowed.
    """
    from scipy import ndimage  # slow to import

    regions, _ = ndimage.label((values > top) & ~closed)
    regions[np.isin(regions, regions[saturated])] = 0
    for label, box in enumerate(ndimage.find_objects(regions), 1):
        if box is None:
            continue
        excess = (values[box] - top).clip(min=0) * (regions[box] == label)
        owed, margin = float(excess.sum(dtype=np.float64)), 2
        centre = np.add(ndimage.center_of_mass(excess), [side.start for side in box])
        values[box] -= excess
        while True:
            window = tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)
            part = values[window]
            rows, columns = (
                np.arange(n) + side.start - at for n, side, at in zip(part.shape, window, centre, strict=True)
            )
            distance, whole = np.hypot(rows[:, None], columns), part.size == values.size
            room = (top - part).clip(min=0) * (~closed[window] & (whole | (distance <= margin)))
            if whole or room.sum(dtype=np.float64) >= owed:
                break
            margin *= 2
        # Pixels at one distance fill together, so the centre of the flux stays.
        _, rings = np.unique(distance.round(2), return_inverse=True)
        rooms = np.bincount(rings.ravel(), room.ravel())
        part += room * ((owed - rooms.cumsum() + rooms) / rooms.clip(min=1e-30)).clip(0, 1)[rings.reshape(part.shape)]
    return int(np.count_nonzero(regions))


def round_keeping_sum(values: np.ndarray) -> None:
    """Of (H, W), in place. In each tile, as many go up as keep its sum: those that are nearest to doing so."""
    carried, width = 0.5, values.shape[1]
    for top in range(0, len(values), TILE):
        band = values[top : top + TILE]
        whole = np.rint(band)
        # What only the arithmetic has moved off a whole number stays on it.
        band[...] = np.where(np.abs(band - whole) <= 1e-3 + 2e-7 * np.abs(whole), whole, band)
        fractions = np.zeros((TILE, width + -width % TILE), np.float32)
        fractions[: len(band), :width] = band - np.floor(band)
        tiles = fractions.reshape(TILE, -1, TILE).swapaxes(0, 1).reshape(-1, TILE**2)
        owed = carried + tiles.sum(1, dtype=np.float64).cumsum()
        counts, carried = np.diff(np.floor(owed), prepend=0).astype(int), owed[-1] % 1
        keys = (tiles + _NUDGES) * (tiles > 0)
        last_down = np.pad(np.sort(keys), ((0, 0), (1, 0)))[np.arange(len(keys)), (TILE**2 - counts).clip(min=0)]
        up = (keys > last_down[:, None]).reshape(-1, TILE, TILE).swapaxes(0, 1).reshape(TILE, -1)
        np.add(np.floor(band), up[: len(band), :width], out=band)
