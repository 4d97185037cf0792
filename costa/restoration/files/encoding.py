"""From a result to the samples of the output, in its sample type and at its size."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from costa.errors import CostaError
from costa.images.formats.table import BY_SUFFIX
from costa.images.levels import full_scale, is_valid, quantise, repeated
from costa.images.metadata import Metadata, enlarged_size
from costa.images.rounding import spill
from costa.images.stack import Frame
from costa.restoration.files.planes import Plane, visible

# Shares of the range that an edge may overshoot by, and of the flux that a picture of eight bits may lose so.
OVERSHOOT, LOST = 0.02, 0.01
# Rounding shows in an image that spans fewer whole numbers than this.
FEW_STEPS = 32
_WHITE_AT_TOP = (np.uint8, np.uint16)


@dataclass(frozen=True)
class Overflow:
    """What did not fit an integer type."""

    dtype: str = ""
    spilled: int = 0
    clipped: int = 0
    lost_share: float = 0.0  # of the worst plane's flux

    def __add__(self, other: "Overflow") -> "Overflow":
        counts = self.spilled + other.spilled, self.clipped + other.clipped
        return Overflow(self.dtype or other.dtype, *counts, max(self.lost_share, other.lost_share))

    def warnings(self, suffix: str) -> list[str]:
        harms = []
        if self.spilled:
            harms.append(
                f"{self.spilled:,} values overflow {self.dtype}, so their flux was spread to the nearest pixels"
            )
        if self.clipped:
            lost = f"up to {100 * self.lost_share:.2g} % of a plane's flux"
            harms.append(f"{self.clipped:,} values were clipped to fit {self.dtype}, which lost {lost}")
        return [f"{harm}: use --dtype float32{', in a TIFF' * _is_for_display(suffix)}" for harm in harms]


class Described(NamedTuple):
    size: tuple[int, int]
    dtype: np.dtype
    metadata: Metadata


def _is_for_display(suffix: str) -> bool:
    return "float32" not in (BY_SUFFIX[suffix].dtypes or ("float32",))


def _blank_in(dtype: np.dtype, metadata: Metadata) -> float | None:
    """The mark of a missing pixel in a new type. Floats in FITS have only NaN."""
    blank = metadata.blank
    if dtype.kind == "f":
        return None if metadata.fits_index is not None else blank
    held = blank is not None and blank % 1 == 0 and np.iinfo(dtype).min <= blank <= np.iinfo(dtype).max
    return blank if held else None


def _check_markable(old: Frame, dtype: np.dtype, blank: float | None) -> None:
    if dtype.kind != "f" and blank is None and not is_valid(old.samples, old.metadata.blank).all():
        raise CostaError(f"it has missing pixels, which {dtype} cannot mark: use --dtype float32")


def _within(
    x: np.ndarray, kept: np.ndarray, saturated: np.ndarray | None, dtype: np.dtype, levels: tuple[float, float]
) -> Overflow:
    """Given where the input is saturated, the flux is kept: x overflows in place, as charge does on a sensor."""
    low, high = ((end - levels[0]) / levels[1] for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))
    spilled = spill(x, high, kept, saturated) if saturated is not None and x.max() > high else 0
    least, most = float(x.min()), float(x.max())
    slack = OVERSHOOT * (min(most, high) - max(least, low))
    if least < low - slack or most > high + slack:
        outside = x[(x < low) | (x > high)]
        flux = np.abs(x - np.quantile(x[::4, ::4], 0.1)).sum(dtype=np.float64)
        share = float(np.abs(outside - outside.clip(low, high)).sum(dtype=np.float64) / max(flux, 1e-30))
        if share > LOST or (dtype != np.uint8 and most > high + slack):
            return Overflow(dtype.name, spilled, outside.size, share)
    return Overflow(dtype.name, spilled) if spilled else Overflow()


@dataclass(frozen=True)
class Encoding:
    suffix: str  # of the output
    dtype: str | None  # if the user has chosen one
    scale: float
    centres: bool

    def described(self, frame: Frame, blank: float | None) -> Described:
        """The result of a frame in which `blank` marks a missing pixel. Its samples are not read."""
        height, width, _ = frame.samples.shape
        size, dtype = enlarged_size(height, width, self.scale), self.dtype or BY_SUFFIX[self.suffix].result_type(frame)
        metadata = replace(frame.metadata, blank=blank).enlarged((size[1] / width, size[0] / height), self.centres)
        if np.dtype(dtype) != frame.samples.dtype:
            metadata = replace(metadata, blank=_blank_in(np.dtype(dtype), metadata), lossy_depth=False)
        return Described(size, np.dtype(dtype), metadata)

    def empty(self, frame: Frame) -> Frame:
        """At the input's size and type, the result overwrites it, to save memory."""
        size, dtype, metadata = self.described(frame, frame.metadata.blank)
        if dtype == frame.samples.dtype and not metadata.resized:
            return Frame(np.require(frame.samples, requirements="W"), metadata)
        _check_markable(frame, dtype, metadata.blank)
        return Frame(np.empty((*size, frame.samples.shape[2]), dtype), metadata)

    def _gain(self, old: np.dtype, levels: tuple[float, float], new: np.dtype) -> float:
        """Numbers stay, except where the top of a type's range means white."""
        if (
            new in _WHITE_AT_TOP
            and old != new
            and (_is_for_display(self.suffix) or (old.kind, levels) == ("f", (0, 1)))
        ):
            return full_scale(new) / levels[1]
        return 1.0

    def extra(self, frame: Frame, is_ratio: bool) -> Frame:
        """For the residual or the uncertainty of a frame: opaque, and else zero."""
        size, dtype, metadata = replace(self, dtype="float32", scale=1 if is_ratio else self.scale).described(
            frame, None
        )
        channels = metadata.channels.replace("CMYK", "RGBL")
        pixel = np.array([letter == "A" for letter in channels], dtype)
        metadata = replace(metadata, channels=channels, icc_profile=None, is_ratio=is_ratio)
        return Frame(np.broadcast_to(pixel, (*size, len(pixel))), metadata)

    def unit(self, old: Plane) -> float:
        """What a difference of 1 in x is in the samples of the result."""
        _, dtype, metadata = self.described(old.frame, None)
        gain = self._gain(old.samples.dtype, old.levels, dtype)
        return gain * old.levels[1] / (self.scale**2 if metadata.per_pixel else 1)

    def notes(self, old: np.dtype, levels: tuple[float, float], new: np.dtype, metadata: Metadata) -> list[str]:
        notes = []
        if (gain := self._gain(old, levels, new)) != 1:
            notes.append(f"the values were multiplied by {gain:.6g}, so that white is at the top of {new}")
        elif old.kind == "f" and new.kind != "f" and levels[1] < FEW_STEPS:
            if levels[1] <= 2:
                raise CostaError(
                    f"its values span only {levels[1]:.3g}, which {new} would round away: use --dtype float32"
                )
            notes.append(f"its values span only {levels[1]:.3g}, and were rounded to whole numbers")
        if metadata.resized and metadata.per_pixel:
            notes.append(f"the values were divided by {math.prod(metadata.zoom):.4g}, since each is a pixel's flux")
        elif metadata.resized and metadata.fits_index is not None and metadata.per_pixel is None:
            notes.append("BUNIT does not say that a value is a pixel's flux, so values keep their level and sums grow")
        return notes

    def store(self, old: Plane, x: np.ndarray | None, keeps_flux: bool, new: Frame) -> Overflow:
        """x is (C, H, W). What the file marks as missing or hides stays as it was, and with no x all does."""
        size, dtype, blank, overflow = new.samples.shape[:2], new.samples.dtype, new.metadata.blank, Overflow()
        blank = _blank_in(dtype, old.frame.metadata) if blank is None else blank  # a plane may have one of its own
        _check_markable(old.frame, dtype, blank)
        gain = self._gain(old.samples.dtype, old.levels, dtype)
        gain /= math.prod(new.metadata.zoom) if new.metadata.per_pixel else 1
        levels = gain * old.levels[0], gain * old.levels[1]
        shown = None if visible(old.frame) is None else visible(new)
        for channel in range(old.samples.shape[2]):
            before, target = old.samples[..., channel], new.samples[..., old.channels.start + channel]
            missing = repeated(~is_valid(before, old.frame.metadata.blank), size)
            kept = missing if shown is None else missing | ~shown
            if x is None or kept.any():
                same = gain == 1 and dtype == before.dtype
                with np.errstate(over="ignore", invalid="ignore"):
                    target[...] = repeated(before if same else quantise(np.nan_to_num(before), dtype, 0, gain), size)
                if not same and missing.any():
                    target[missing] = np.nan if blank is None else blank
            if x is not None:
                plane = x[channel].copy() if keeps_flux else x[channel]
                if dtype.kind != "f":
                    top = np.inf if before.dtype.kind == "f" else full_scale(before.dtype)
                    saturated = repeated(before >= top, size) if keeps_flux else None
                    overflow += _within(plane, kept, saturated, dtype, levels)
                values = quantise(plane, dtype, *levels, keep_sum=True)
                if blank is not None and dtype.kind != "f":  # a result must not pass for a missing pixel
                    values[values == blank] = blank + (1 if blank <= 0 else -1)
                np.copyto(target, values, where=~kept)
        return overflow
