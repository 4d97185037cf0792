"""Which stored samples stand for black and white."""

import numpy as np

from costa.images.rounding import round_keeping_sum

_SURVEYED_PIXELS = 1_000_000


def full_scale(dtype: np.dtype) -> float:
    """The sample that stands for white, or for opaque, in a type's own range."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def find_levels(*images: np.ndarray, blank: float | None = None) -> tuple[float, float]:
    """(offset, scale) such that `(samples - offset) / scale` is nominally in [0, 1], for images of one type.

    Only 8-bit and 16-bit unsigned samples have an agreed range. The others are judged by their values, without those
    that are `blank` or not finite.
    """
    dtype = images[0].dtype
    if dtype in (np.uint8, np.uint16):
        return 0.0, full_scale(dtype)
    step = 1 + int((sum(image.shape[0] * image.shape[1] for image in images) / _SURVEYED_PIXELS) ** 0.5)
    least, most, survey = np.inf, -np.inf, []
    for image in images:
        valid = is_valid(image, blank)
        if (values := image if valid.all() else image[valid]).size:
            least, most = min(least, float(values.min())), max(most, float(values.max()))
            sparse = image[::step, ::step][valid[::step, ::step]]
            survey.append(sparse if sparse.size else values.ravel()[:: step**2])
    if not survey:
        return 0.0, 1.0
    # Noise overshoots the range, and a few hot pixels must not decide it.
    low, high = np.quantile(np.concatenate(survey, dtype=np.float64), [0.001, 0.999])
    if least == most == 0 or (low > -0.75 and high <= 2 and most >= 1 / 255 and dtype.kind == "f"):
        return 0.0, 1.0 if dtype.kind == "f" else 255.0
    if low > -0.75 * 255 and high <= 1.5 * 255 and most >= 32:
        return 0.0, 255.0
    # The work is done in float32, which would round away the detail of a wider type on so large an offset.
    drowned = 0 < most - least < 1e-4 * most and not np.can_cast(dtype, np.float32)
    offset = least if drowned else min(least, 0.0)
    return offset, (most - offset) or 1.0


def is_valid(samples: np.ndarray, blank: float | None) -> np.ndarray:
    valid = np.isfinite(samples)
    if blank is not None:
        with np.errstate(over="ignore"):
            valid &= samples != float(blank)
    return valid


def opaque_level(alpha: np.ndarray) -> float:
    if alpha.dtype in (np.uint8, np.uint16):
        return full_scale(alpha.dtype)
    most = float(alpha.max())
    return next((level for level in (1.0, 255.0, 65535.0) if most <= 1.5 * level), most)


def repeated(image: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """For (..., H, W), the nearest pixel for each of a finer grid."""
    if image.shape[-2:] == size:
        return image
    rows, columns = ((2 * np.arange(n) + 1) * old // (2 * n) for old, n in zip(image.shape[-2:], size, strict=True))
    return image[..., rows, :][..., columns]


def normalise(samples: np.ndarray, offset: float, scale: float) -> np.ndarray:
    """(H, W, C) samples as float32 (C, H, W), with no temporary larger than a channel."""
    planes = np.empty((samples.shape[2], *samples.shape[:2]), np.float32)
    exact = np.promote_types(samples.dtype, np.float32)
    for channel, plane in enumerate(planes):
        values = samples[..., channel]
        np.divide(np.subtract(values, offset, dtype=exact) if offset else values, scale, out=plane, dtype=exact)
    return planes


def quantise(plane: np.ndarray, dtype: np.dtype, offset: float, scale: float, keep_sum: bool = False) -> np.ndarray:
    """Undo `normalise` for one channel. Integers are rounded and clipped, floats only kept finite."""
    values = np.multiply(plane, scale, dtype=np.promote_types(dtype, np.float32))
    values += offset
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max, out=values).astype(dtype, copy=False)
    # The largest 64-bit integer is no float, and the nearest float to it would wrap around.
    top = np.nextafter(full_scale(dtype), 0) if dtype.itemsize == 8 else full_scale(dtype)
    if keep_sum:
        round_keeping_sum(values)
    return np.rint(values, out=values).clip(np.iinfo(dtype).min, top, out=values).astype(dtype)


def widened(samples: np.ndarray, bits: int) -> np.ndarray:
    """16-bit samples of which only the top `bits` are set, so that white is 65535."""
    return samples | samples >> bits
