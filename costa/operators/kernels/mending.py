"""Kernels as people measure and export them, made into what the solver expects.

Each rule acts only on what no exact kernel looks like, and returns a line that says what it did.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from costa.images.formats.kernel_files import read_kernel_through

# Smaller arrays have too few outer taps to tell a ground from the kernel's own skirt.
SMALLEST_ON_WHITE, SMALLEST_ON_PEDESTAL = 5, 7
# A ground counts when it holds this share of the weight. The far wings of an Airy pattern hold less.
HEAVY_GROUND = 0.05
# A ground that touches zero may be the veil of an estimated kernel. It is named at the first share, and removed at
# the second. If half of it is zero, it is noise that was cut off there, and is removed at the first.
VEIL, HEAVY_VEIL = 0.15, 0.5
# How far a level ground may vary, as a share of itself. Wings that fall as 1/r² vary twice as much.
LEVEL = 0.15
# The share of the weight that a margin may hold, and that may be cut off to fit an image.
EMPTY, FAINT = 1e-4, 0.02
# A wider margin slows every tile, whatever the image's size.
WIDE = 128


@dataclass(frozen=True)
class _Ground:
    level: float
    noise: float


def read_mended_kernel(spec: str | Path) -> tuple[np.ndarray, list[str]]:
    return read_kernel_through(spec, mend)


def mend(taps: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The taps without a ground and with their origin in the middle, and what that took."""
    moved = "the kernel is centred at its corners, as for an FFT, so it was moved to the middle"
    # The ground is looked for in the corners, which is where such a kernel has its peak.
    shifted, notes = _off_pedestal(np.fft.fftshift(taps))
    if _is_wrapped(np.fft.ifftshift(shifted)):
        return shifted, [moved, *notes]
    if ground := _white_ground(taps):
        taps = _above(-taps, _Ground(-ground.level, ground.noise))
        notes = ["the kernel is dark on a light ground, so it was inverted"]
    else:
        taps, notes = _off_pedestal(taps)
    return (np.fft.fftshift(taps), [*notes, moved]) if _is_wrapped(taps) else (taps, notes)


def _off_pedestal(taps: np.ndarray) -> tuple[np.ndarray, list[str]]:
    if (ground := _pedestal(taps)) is None:
        return taps, []
    outer, weight = _outskirts(taps), abs(taps.sum())
    zeros = (outer < 1e-6 * taps.max()).mean() if outer.min() >= 0 else 0
    share = HEAVY_GROUND if zeros < 0.1 else VEIL if 0.4 < zeros < 0.6 else HEAVY_VEIL
    heavy = abs(ground.level) * taps.size > share * weight
    noisy = outer.min() < 0 and _roughness(taps) * np.sqrt(taps.size) > 0.2 * HEAVY_GROUND * weight
    if not (heavy or noisy):
        return taps, []
    return _above(taps, ground), [f"the kernel's background ({ground.level:.3g} ± {ground.noise:.2g}) was removed"]


def _outskirts(taps: np.ndarray) -> np.ndarray:
    """The taps outside the inscribed ellipse, from the nearest to the farthest."""
    step = 1 + min(taps.shape) // 512
    rows, columns = (np.linspace(-1, 1, length)[::step] for length in taps.shape)
    radius = np.hypot(rows[:, None], columns)
    outside = radius >= 0.95
    return taps[::step, ::step][outside][radius[outside].argsort(kind="stable")]


def _ground(values: np.ndarray) -> _Ground:
    """Mean and deviation, without the few taps that belong to the kernel or to a hot pixel."""
    distance = np.abs(values - np.median(values))
    usual = values[distance <= 4 * np.quantile(distance, 0.8)]
    return _Ground(float(usual.mean()), float(usual.std()))


def _white_ground(taps: np.ndarray) -> _Ground | None:
    if min(taps.shape) < SMALLEST_ON_WHITE:
        return None
    outer = _outskirts(taps)
    ground = _ground(outer)
    depth = ground.level - taps.min()
    # An annulus is dark in the middle too, but its corners are not light.
    light = ground.level > 0 and depth > 2 * (taps.max() - ground.level) and depth > 6 * ground.noise
    inside = np.quantile(ground.level - outer, 0.9) < 0.3 * depth
    return ground if light and inside and (taps < ground.level - 0.1 * depth).sum() > 2 else None


def _pedestal(taps: np.ndarray) -> _Ground | None:
    if min(taps.shape) < SMALLEST_ON_PEDESTAL:
        return None
    outer = _outskirts(taps)
    ground, (near, far) = _ground(outer), map(_ground, np.array_split(outer, 2))
    height = taps.max() - ground.level
    if height <= 6 * ground.noise or not (ground.level or ground.noise):
        return None
    # The skirt of a kernel that was cropped tightly goes on falling, and is smooth where noise is rough.
    roughness = _roughness(taps)
    slack = min(LEVEL * abs(ground.level), 0.03 * height) + 5 * roughness / np.sqrt(outer.size)
    return ground if abs(near.level - far.level) <= slack and ground.noise <= 2 * roughness + slack else None


def _roughness(taps: np.ndarray) -> float:
    """The deviation of white noise along the border. Fine rings are rough too, but they are symmetric."""
    bends = np.concatenate([np.diff(side, 2) for side in (taps[0], taps[-1], taps[:, 0], taps[:, -1])])
    odd = taps[1 - taps.shape[0] % 2 :, 1 - taps.shape[1] % 2 :]
    lopsided = (np.concatenate([k[0] - k[-1, ::-1], k[:, 0] - k[::-1, -1]]).std() for k in (taps, odd))
    return min(_ground(bends).noise / np.sqrt(6), *lopsided)


def _above(taps: np.ndarray, ground: _Ground) -> np.ndarray:
    """What stands out of the ground. Cutting the noise off at zero would leave half of it as a veil."""
    taps = taps - ground.level
    if ground.noise > 1e-6 * taps.max():
        from scipy import ndimage  # slow to import

        # This smoothing divides white noise by 3.5, so the cut is at about two and a half deviations.
        regions, count = ndimage.label(ndimage.gaussian_filter(taps, 1, mode="wrap") > 0.7 * ground.noise)
        labels = np.arange(1, count + 1)
        weights, peaks = ndimage.sum_labels(taps, regions, labels), ndimage.maximum(taps, regions, labels)
        strong = (weights > 0.02 * weights.max(initial=0)) & (peaks > 5 * ground.noise)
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
    """A line if a background that `mend` had to leave holds much of the weight."""
    ground = _pedestal(kernel)
    if ground is None or (share := ground.level * kernel.size / kernel.sum()) < VEIL:
        return []
    return [f"a faint veil holds about {share:.0%} of the kernel's weight; if it is noise, set it to zero"]


def shift_warning(kernel: np.ndarray, between_taps: bool = False) -> list[str]:
    """A line if the kernel moves the picture. `between_taps` puts an even length's centre at its very middle."""
    weight = kernel.clip(min=0) / kernel.clip(min=0).sum()
    strong = weight > 0.02 * weight.max()
    offsets, extents, variance = [], [], 0.0
    for axis, length in enumerate(kernel.shape):
        places = np.arange(length) - ((length - 1) / 2 if between_taps else length // 2)
        profile = weight.sum(1 - axis)
        offsets.append(profile @ places)
        extents.append(places[strong.any(1 - axis)][[0, -1]].mean())
        variance += profile @ (places - offsets[-1]) ** 2
    # A shake that lingers at one end has its weight off centre, though its path is where it should be.
    if min(np.hypot(*offsets), np.hypot(*extents)) < max(0.9, 0.4 * np.sqrt(variance)):
        return []
    moves = [
        f"{abs(offset):.1f} pixels {names[int(offset > 0)]}"
        for offset, names in zip(offsets, (("down", "up"), ("right", "left")), strict=True)
        if abs(offset) >= 0.05
    ]
    return [f"the kernel is off centre, which shifts the result {' and '.join(moves)}; its centre is at size // 2"]


def without_margin(kernel: np.ndarray, height: int, width: int) -> tuple[np.ndarray, list[str]]:
    """The kernel, cut down about its centre if its margin is in the way of a `height` × `width` image."""
    if kernel.shape[0] < min(height, WIDE) and kernel.shape[1] < min(width, WIDE):
        return kernel, []
    cuts = []
    for profile, room in ((np.abs(kernel).sum(1), height), (np.abs(kernel).sum(0), width)):
        # lost[n] is the share that goes with n + 1 taps from each end.
        lost = (profile + profile[::-1])[: (len(profile) - 1) // 2].cumsum() / profile.sum()
        empty, faint = (int(lost.searchsorted(share / 2)) for share in (EMPTY, FAINT))
        needed = -(-(len(profile) - room) // 2)
        cuts.append(needed if empty < needed <= faint else empty)
    if not any(cuts):
        return kernel, []
    core = kernel[cuts[0] : kernel.shape[0] - cuts[0], cuts[1] : kernel.shape[1] - cuts[1]]
    sizes = (f"{columns}×{rows}" for rows, columns in (kernel.shape, core.shape))
    lost_share = 1 - np.abs(core).sum() / np.abs(kernel).sum()
    held = f", and held {lost_share:.2%} of its weight" if lost_share > 2 * EMPTY else ""
    return core / core.sum(), [f"the kernel's margin was cut, from {' to '.join(sizes)}{held}"]
