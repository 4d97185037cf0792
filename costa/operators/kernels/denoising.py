"""The faint wings of a measured PSF, out of their noise."""

import numpy as np

# The width of each smoothing, and by how many deviations a tap must then stand out.
STAGES = ((0, 6), (1, 5), (2, 4), (4, 3))


def without_noise(taps: np.ndarray, noise: float, peak: tuple[int, ...] | None = None) -> np.ndarray:
    """Each tap is averaged with as few others as let it stand out of the noise; if none do, it is zero.

    The cone of a widefield PSF holds most of its flux, and lies under the noise of any one voxel.
    """
    from scipy import ndimage  # slow to import

    noise = max(noise, 1e-7 * taps.max())
    result, left = np.zeros_like(taps), np.ones(taps.shape, bool)
    peak = peak or tuple(map(int, np.unravel_index(ndimage.gaussian_filter(taps, 1).argmax(), taps.shape)))
    for width, deviations in STAGES:
        share = ndimage.gaussian_filter(left.astype(taps.dtype), width, mode="constant").clip(min=1e-3)
        mean = ndimage.gaussian_filter(taps * left, width, mode="constant") / share
        count = share * max(2 * np.sqrt(np.pi) * width, 1) ** taps.ndim
        clear = left & (mean > deviations * noise / np.sqrt(count))
        # A PSF is connected. What stands alone is noise, or another source.
        regions, _ = ndimage.label(clear | ~left, np.ones((3,) * taps.ndim))
        clear &= regions == regions[peak]
        result[clear] = mean[clear]
        left &= ~clear
    return result if result.any() else taps.clip(min=0)
