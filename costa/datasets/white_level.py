"""The (H, W, 1 or 3) samples of a data set's picture, on the scale from black to white. This needs no torch."""

import numpy as np
from numpy.typing import NDArray

from costa.images.levels import find_levels, normalise

# A 16-bit picture that stays under this share of its range comes from a sensor with fewer bits.
NARROW, FEWEST_BITS = 0.2, 4


def narrow_white(samples: np.ndarray) -> int | None:
    """The white of 16-bit samples that would otherwise look black: the least 2ⁿ − 1 over all but their hot pixels."""
    if samples.dtype != np.uint16:
        return None
    step = 1 + samples.size // 1_000_000
    peak = int(np.quantile(samples.ravel()[::step], 0.9999, method="lower"))
    return 2 ** max(peak.bit_length(), FEWEST_BITS) - 1 if 0 < peak < NARROW * 65535 else None


def as_floats(samples: np.ndarray) -> NDArray[np.float32]:
    """(C, H, W), with white at 1."""
    if white := narrow_white(samples):
        return normalise(samples, 0, white).clip(max=1)
    return normalise(samples, *find_levels(samples))


def as_bytes(samples: np.ndarray) -> NDArray[np.uint8]:
    """(H, W, 3), in an array of its own."""
    if samples.dtype != np.uint8:
        samples = np.rint(255 * as_floats(samples).clip(0, 1)).astype(np.uint8).transpose(1, 2, 0)
    return np.broadcast_to(samples, (*samples.shape[:2], 3)).copy()
