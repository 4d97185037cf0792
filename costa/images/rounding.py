"""Whole numbers that hold the same light. Rounding each to the nearest loses all that is spread under half a count."""

import numpy as np

TILE = 16
# Settles ties, as on a flat ground, in an even pattern.
_NUDGES = (np.arange(TILE**2) * 0.6180339887 % 1 * 1e-4).astype(np.float32)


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
