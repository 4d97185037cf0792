"""Where a kernel lies in its array, and how much of the array it needs."""

import numpy as np

# The share of the weight that a margin may hold, and that may be cut off to fit an image.
EMPTY, FAINT = 1e-4, 0.02
# A wider margin slows every tile, whatever the image's size.
WIDE = 128
_MOVES = (("planes later", "planes earlier"), ("pixels down", "pixels up"), ("pixels right", "pixels left"))


def size_of(shape: tuple[int, ...]) -> str:
    """Width, height, depth."""
    return "×".join(map(str, reversed(shape)))


def _profile(weight: np.ndarray, axis: int) -> np.ndarray:
    return weight.sum(tuple(other for other in range(weight.ndim) if other != axis))


def shift_warning(kernel: np.ndarray, between_taps: bool = False) -> list[str]:
    """A line if the kernel moves the picture. `between_taps` puts an even length's centre at its very middle."""
    # A microscope's cone is lopsided wherever its focus lies.
    weight = (kernel - (kernel.max() / 2 if kernel.ndim == 3 else 0)).clip(min=0)
    weight /= weight.sum()
    strong = weight > 0.02 * weight.max()
    offsets, extents, variance = [], [], 0.0
    for axis, length in enumerate(kernel.shape):
        places = np.arange(length) - ((length - 1) / 2 if between_taps else length // 2)
        profile = _profile(weight, axis)
        offsets.append(profile @ places)
        extents.append(places[_profile(strong, axis) > 0][[0, -1]].mean())
        variance += profile @ (places - offsets[-1]) ** 2
    # A shake that lingers at one end has its weight off centre, though its path is where it should be.
    if np.linalg.norm([offsets, extents], axis=1).min() < max(0.9 if kernel.ndim == 2 else 1.2, 0.4 * variance**0.5):
        return []
    moves = [
        f"{abs(offset):.1f} {names[int(offset > 0)]}"
        for offset, names in zip(offsets, _MOVES[-kernel.ndim :], strict=True)
        if abs(offset) >= 0.05
    ]
    return [f"the kernel is off centre, which shifts the result {' and '.join(moves)}; its centre is at size // 2"]


def without_margin(kernel: np.ndarray, *shape: int) -> tuple[np.ndarray, list[str]]:
    """The kernel, cut down about its centre if its margin is in the way of an image of that shape.

    A volume's kernel may be the larger, up to the distance from one face to the other in each direction.
    """
    if all(size < min(room, WIDE) for size, room in zip(kernel.shape, shape, strict=True)):
        return kernel, []
    cuts = []
    for axis, room in enumerate(shape):
        profile = _profile(np.abs(kernel), axis)
        # lost[n] is the share that goes with n + 1 taps from each end.
        lost = (profile + profile[::-1])[: (len(profile) - 1) // 2].cumsum() / profile.sum()
        empty, faint = (int(lost.searchsorted(share / 2)) for share in (EMPTY, FAINT))
        if kernel.ndim == 3:
            cuts.append(max(empty, len(profile) // 2 - room))
        else:
            needed = -(-(len(profile) - room) // 2)
            cuts.append(needed if empty < needed <= faint else empty)
    if not any(cuts):
        return kernel, []
    core = kernel[*(slice(cut, size - cut) for cut, size in zip(cuts, kernel.shape, strict=True))]
    lost_share = 1 - np.abs(core).sum() / np.abs(kernel).sum()
    held = f", and held {lost_share:.2%} of its weight" if lost_share > 2 * EMPTY else ""
    sizes = f"from {size_of(kernel.shape)} to {size_of(core.shape)}"
    return core / core.sum(), [f"the kernel's margin was cut, {sizes}{held}"]
