"""Kernels as people measure and export them, made into what the solver expects.

Each rule acts only on what no exact kernel looks like, and returns a line that says what it did.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from costa.images.formats.kernel_files import naming, normalised, read_stored_kernels
from costa.images.formats.kernel_stacks import StoredKernel
from costa.operators.kernels.denoising import without_noise
from costa.operators.kernels.points.field import average_of_field

# Smaller arrays have too few outer taps to tell a background from the kernel's own wings.
SMALLEST_ON_WHITE, SMALLEST_ON_PEDESTAL = 5, 7
# A background counts when it holds this share of the weight. The far wings of an Airy pattern hold less.
HEAVY_BACKGROUND = 0.05
# A background that touches zero may be the faint veil of an estimated kernel. It gets a warning at the first share, and
# is removed at the second. If half of it is zero, it is noise that was clipped there, and is removed at the first.
VEIL, HEAVY_VEIL = 0.15, 0.5
# How far a level background may vary, as a share of itself. Wings that fall as 1/r² vary twice as much.
LEVEL = 0.15
_MOVED = "the kernel is centred at its corners, as for an FFT, so it was moved to the middle"


@dataclass(frozen=True)
class _Background:
    level: float
    noise: float


def read_corrected_kernels(spec: str | Path) -> tuple[list[StoredKernel], list[str]]:
    """One, or one for each channel. Each sums to 1."""
    kernels, lines = [], []
    for stored in read_stored_kernels(spec):
        with naming(spec):
            taps, notes = correct(stored.taps) if np.isfinite(stored.taps).all() else (stored.taps, [])
            kernels.append(StoredKernel(normalised(taps), stored.grid))
        lines += notes
    return kernels, list(dict.fromkeys(lines))


def correct(taps: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The taps without a background and with their origin in the middle, and what that took."""
    if field := average_of_field(taps):
        return field[0], [f"the kernel is a field of beads or stars, so {field[1]} of them were centred and averaged"]
    if taps.ndim == 3:
        return _corrected_volume(taps)
    # The background is looked for in the corners, which is where such a kernel has its peak.
    shifted, notes = _off_pedestal(np.fft.fftshift(taps))
    if _is_wrapped(np.fft.ifftshift(shifted)):
        return shifted, [_MOVED, *notes]
    if background := _white_background(taps):
        taps = _above(-taps, _Background(-background.level, background.noise))
        notes = ["the kernel is dark on a bright background, so it was inverted"]
    else:
        taps, notes = _off_pedestal(taps)
    return (np.fft.fftshift(taps), [*notes, _MOVED]) if _is_wrapped(taps) else (taps, notes)


def _corrected_volume(taps: np.ndarray) -> tuple[np.ndarray, list[str]]:
    heights, focal = taps.max((1, 2)) - np.median(taps), _focal_plane(taps)
    axes = [0] if heights.argmax() == 0 and heights[-1] > 1.5 * heights[len(taps) // 2] else []
    axes += [1, 2] if _is_wrapped(np.fft.ifftshift(_off_pedestal(np.fft.fftshift(focal))[0])) else []
    taps, notes = _off_pedestal(np.fft.fftshift(taps, axes) if axes else taps)
    return taps, [_MOVED] * bool(axes) + notes


def _focal_plane(taps: np.ndarray) -> np.ndarray:
    """The one plane of a volume whose rim is dark: in the others lies the cone."""
    return taps if taps.ndim == 2 else taps[taps.max((1, 2)).argmax()]


def _off_pedestal(taps: np.ndarray) -> tuple[np.ndarray, list[str]]:
    if (background := _pedestal(focal := _focal_plane(taps))) is None:
        return taps, []
    outer, weight = _outer_taps(focal), abs(taps.sum())
    zeros = (outer < 1e-6 * taps.max()).mean() if outer.min() >= 0 else 0
    share = HEAVY_BACKGROUND if zeros < 0.1 else VEIL if 0.4 < zeros < 0.6 else HEAVY_VEIL
    heavy = abs(background.level) * taps.size > share * weight
    noisy = outer.min() < 0 and _roughness(focal) * np.sqrt(taps.size) > 0.2 * HEAVY_BACKGROUND * weight
    if not (heavy or noisy):
        return taps, []
    return _above(taps, background), [
        f"the kernel's background ({background.level:.3g} ± {background.noise:.2g}) was removed"
    ]


def _outer_taps(taps: np.ndarray) -> np.ndarray:
    """The taps outside the inscribed ellipse, from the nearest to the farthest."""
    step = 1 + min(taps.shape) // 512
    rows, columns = (np.linspace(-1, 1, length)[::step] for length in taps.shape)
    radius = np.hypot(rows[:, None], columns)
    outside = radius >= 0.95
    return taps[::step, ::step][outside][radius[outside].argsort(kind="stable")]


def _background(values: np.ndarray) -> _Background:
    """Mean and deviation, without the few taps that belong to the kernel or to a hot pixel."""
    distance = np.abs(values - np.median(values))
    usual = values[distance <= 4 * np.quantile(distance, 0.8)]
    return _Background(float(usual.mean()), float(usual.std()))


def _white_background(taps: np.ndarray) -> _Background | None:
    if min(taps.shape) < SMALLEST_ON_WHITE:
        return None
    outer = _outer_taps(taps)
    background = _background(outer)
    depth = background.level - taps.min()
    # An annulus is dark in the middle too, but its corners are not bright.
    bright = background.level > 0 and depth > 2 * (taps.max() - background.level) and depth > 6 * background.noise
    inside = np.quantile(background.level - outer, 0.9) < 0.3 * depth
    return background if bright and inside and (taps < background.level - 0.1 * depth).sum() > 2 else None


def _pedestal(taps: np.ndarray) -> _Background | None:
    if min(taps.shape) < SMALLEST_ON_PEDESTAL:
        return None
    outer = _outer_taps(taps)
    background, (near, far) = _background(outer), map(_background, np.array_split(outer, 2))
    height = taps.max() - background.level
    if height <= 6 * background.noise or not (background.level or background.noise):
        return None
    # The wings of a kernel that was cropped tightly go on falling, and are smooth where noise is rough.
    roughness = _roughness(taps)
    slack = min(LEVEL * abs(background.level), 0.03 * height) + 5 * roughness / np.sqrt(outer.size)
    return background if abs(near.level - far.level) <= slack and background.noise <= 2 * roughness + slack else None


def _roughness(taps: np.ndarray) -> float:
    """The deviation of white noise along the border. Fine rings are rough too, but they are symmetric."""
    second_differences = np.concatenate([np.diff(side, 2) for side in (taps[0], taps[-1], taps[:, 0], taps[:, -1])])
    odd = taps[1 - taps.shape[0] % 2 :, 1 - taps.shape[1] % 2 :]
    asymmetry = (np.concatenate([k[0] - k[-1, ::-1], k[:, 0] - k[::-1, -1]]).std() for k in (taps, odd))
    return min(_background(second_differences).noise / np.sqrt(6), *asymmetry)


def _above(taps: np.ndarray, background: _Background) -> np.ndarray:
    """What stands out of the background. Cutting the noise off at zero would leave half of it as a veil."""
    taps = taps - background.level
    if taps.ndim == 3:
        return without_noise(taps, background.noise)
    if background.noise > 1e-6 * taps.max():
        from scipy import ndimage  # slow to import

        # This smoothing divides white noise by 3.5, so the cut is at about two and a half deviations.
        regions, count = ndimage.label(ndimage.gaussian_filter(taps, 1, mode="wrap") > 0.7 * background.noise)
        labels = np.arange(1, count + 1)
        weights, peaks = ndimage.sum_labels(taps, regions, labels), ndimage.maximum(taps, regions, labels)
        strong = (weights > 0.02 * weights.max(initial=0)) & (peaks > 5 * background.noise)
        taps = taps * ndimage.binary_dilation(np.isin(regions, labels[strong]))
    return taps.clip(min=0)


def _is_wrapped(taps: np.ndarray) -> bool:
    weight = np.abs(taps)
    if np.count_nonzero(weight) < 3:  # a double image
        return False
    if min(taps.shape) > 2 and weight[0, 0] == weight.max():
        turned, tolerance = weight[::-1, ::-1], 1e-3 * weight.max()
        about_corner, about_middle = (np.abs(weight - np.roll(turned, n, (0, 1))).max() < tolerance for n in (1, 0))
        if about_corner and not about_middle:
            return True
    return _is_hollow(weight)


def _is_hollow(weight: np.ndarray) -> bool:
    """Whether the middle row and column are empty, while the weight runs on across the edges."""
    profiles = [profile for profile in (weight.sum(1), weight.sum(0)) if len(profile) > 1]
    # A vibration is also heaviest at its ends, but its middle is never this empty.
    hollow = all(p[len(p) // 2 : len(p) // 2 + 2].min() < min(0.06 * p[0], 0.02 * p.max()) for p in profiles)
    return hollow and any(len(p) > 3 and min(p[0], p[-1]) > 0.01 * p.max() for p in profiles)


def veil_warning(kernel: np.ndarray) -> list[str]:
    """A line if a background that `correct` had to leave holds much of the weight."""
    background = _pedestal(_focal_plane(kernel))
    if background is None or (share := background.level * kernel.size / kernel.sum()) < VEIL:
        return []
    return [f"a faint veil holds about {share:.0%} of the kernel's weight; if it is noise, set it to zero"]
