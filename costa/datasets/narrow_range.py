"""The unit of 16-bit pictures that use little of their range."""

import numpy as np

# A 16-bit picture that stays under this share of its range comes from a sensor with fewer bits.
NARROW, FEWEST_BITS = 0.2, 4


def narrow_white(samples: np.ndarray) -> int | None:
    """The white of 16-bit samples that would otherwise look black: the least 2ⁿ − 1 over all but their hot pixels."""
    if samples.dtype != np.uint16:
        return None
    step = 1 + samples.size // 1_000_000
    peak = int(np.quantile(samples.ravel()[::step], 0.9999, method="lower"))
    return 2 ** max(peak.bit_length(), FEWEST_BITS) - 1 if 0 < peak < NARROW * 65535 else None
