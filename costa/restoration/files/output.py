"""The stack that the results go into, in its sample type and at its size."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from costa.errors import CostaError
from costa.images.formats.table import BY_SUFFIX, suffix_of
from costa.images.levels import is_valid, quantise, repeated
from costa.images.metadata import enlarged_size
from costa.images.picture import full_scale
from costa.images.rounding import spill
from costa.images.stack import Frame
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Piece
from costa.restoration.files.planes import Planes, visible
from costa.restoration.result import Restoration

# Shares of the range that an edge may overshoot by, and of the light that a picture of eight bits may lose so.
OVERSHOOT, LOST = 0.02, 0.01
_WHITE_AT_TOP = (np.uint8, np.uint16)


class ResultStack:
    """At the input's size and type, the results overwrite it, to save memory."""

    def __init__(self, planes: Planes, options: Options, path: Path) -> None:
        self.planes, self.dtype = planes, options.dtype
        self.form = BY_SUFFIX[suffix_of(path)]
        self.only_shown = "float32" not in (self.form.dtypes or ("float32",))
        self.stack = replace(planes.stack, frames=[self._frame(frame, options) for frame in planes.stack.frames])
        self.clipped, self.lost_share, self.spilled = 0, 0.0, 0

    def _frame(self, frame: Frame, options: Options) -> Frame:
        (height, width, count), dtype = frame.samples.shape, np.dtype(self.dtype or self.form.result_type(frame))
        size = enlarged_size(height, width, options.scale)
        metadata = frame.metadata.enlarged((size[1] / width, size[0] / height), options.centres)
        if dtype == frame.samples.dtype and not metadata.resized:
            return Frame(np.require(frame.samples, requirements="W"), metadata)
        if dtype != frame.samples.dtype:
            metadata = replace(metadata, blank=self._blank(frame, dtype), lossy_depth=False)
        return Frame(np.empty((*size, count), dtype), metadata)

    def _blank(self, frame: Frame, dtype: np.dtype) -> float | None:
        """The mark of a missing pixel in a new type. Floats in FITS have only NaN."""
        blank = frame.metadata.blank
        if dtype.kind == "f":
            return None if frame.metadata.fits_index is not None else blank
        held = blank is not None and blank % 1 == 0 and np.iinfo(dtype).min <= blank <= np.iinfo(dtype).max
        if not is_valid(frame.samples, None if held else blank).all():
            raise CostaError(f"it has missing pixels, which {dtype} cannot mark: use --dtype float32")
        return blank if held else None

    def _gain(self, old: np.dtype, new: np.dtype) -> float:
        """Numbers stay, except where the top of a type's range means white."""
        if new not in _WHITE_AT_TOP or old == new:
            return 1.0
        if self.only_shown or (old.kind == "f" and self.planes.levels[old] == (0, 1)):
            return full_scale(new) / self.planes.levels[old][1]
        return 1.0

    def store(self, piece: Piece, result: Restoration | None) -> None:
        """With None, the piece stays as it was."""
        counted = result is not None and result.settings.get("solver") == "counted"
        for depth, number in enumerate(piece.planes):
            x = None if result is None else (result.x[0, :, depth] if piece.is_volume else result.x[0]).numpy()
            self._store(number, x, counted)

    def _store(self, number: int, x: np.ndarray | None, counted: bool) -> None:
        """What the file marks as missing or hides stays as it was."""
        index, part = self.planes.places[number]
        old, new = self.planes.stack.frames[index], self.stack.frames[index]
        size, dtype, blank = new.samples.shape[:2], new.samples.dtype, new.metadata.blank
        gain = self._gain(old.samples.dtype, dtype) / (math.prod(new.metadata.zoom) if new.metadata.per_pixel else 1)
        offset, scale = (gain * level for level in self.planes.levels[old.samples.dtype])
        shown = None if visible(old) is None else visible(new)
        for channel, at in enumerate(range(part.start, part.stop)):
            before, target = old.samples[..., at], new.samples[..., at]
            kept = missing = repeated(~is_valid(before, old.metadata.blank), size)
            if shown is not None:
                kept = missing | ~shown
            if x is None or kept.any():
                same = gain == 1 and dtype == before.dtype
                with np.errstate(over="ignore", invalid="ignore"):
                    target[...] = repeated(before if same else quantise(np.nan_to_num(before), dtype, 0, gain), size)
                if not same and missing.any():
                    target[missing] = np.nan if blank is None else blank
            if x is not None:
                plane = (
                    x[channel] if dtype.kind == "f" else self._in_range(x[channel], kept, counted, dtype, offset, scale)
                )
                values = quantise(plane, dtype, offset, scale, keep_sum=True)
                if blank is not None and dtype.kind != "f":  # a result must not pass for a missing pixel
                    values[values == blank] = blank + (1 if blank <= 0 else -1)
                np.copyto(target, values, where=~kept)

    def _in_range(
        self, x: np.ndarray, kept: np.ndarray, counted: bool, dtype: np.dtype, offset: float, scale: float
    ) -> np.ndarray:
        """Counted light overflows into its neighbours, as on a sensor, so an aperture keeps its flux."""
        low, high = ((end - offset) / scale for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))
        if counted and x.max() > high:
            self.spilled += int(np.count_nonzero(x > high))
            spill(x := x.copy(), high, kept)
        self._count_clipped(x, low, high, dtype)
        return x

    def _count_clipped(self, x: np.ndarray, low: float, high: float, dtype: np.dtype) -> None:
        least, most = float(x.min()), float(x.max())
        slack = OVERSHOOT * (min(most, high) - max(least, low))
        if least >= low - slack and most <= high + slack:
            return
        outside = x[(x < low) | (x > high)]
        light = np.abs(x - np.quantile(x[::4, ::4], 0.1)).sum(dtype=np.float64)
        share = float(np.abs(outside - outside.clip(low, high)).sum(dtype=np.float64) / max(light, 1e-30))
        if share > LOST or (dtype != np.uint8 and most > high + slack):
            self.clipped, self.lost_share = self.clipped + outside.size, max(self.lost_share, share)

    def lines(self) -> tuple[list[str], list[str]]:
        """The notes and the warnings."""
        old, new = self.planes.stack.frames[0], self.stack.frames[0]
        notes, dtype = [], new.samples.dtype
        if (gain := self._gain(old.samples.dtype, dtype)) != 1:
            notes.append(f"the values were multiplied by {gain:.6g}, so that white is at the top of {dtype}")
        if new.metadata.resized and new.metadata.per_pixel:
            notes.append(f"the values were divided by {math.prod(new.metadata.zoom):.4g}, since each is a pixel's flux")
        elif new.metadata.resized and new.metadata.fits_index is not None and new.metadata.per_pixel is None:
            notes.append("BUNIT does not say that a value is a pixel's flux, so values keep their level and sums grow")
        harms = []
        if self.spilled:
            harms.append(f"{self.spilled:,} values overflow {dtype}, so their light was spread to the nearest pixels")
        if self.clipped:
            lost = f"up to {self.lost_share:.1%} of a plane's light"
            harms.append(f"{self.clipped:,} values were clipped to fit {dtype}, which lost {lost}")
        return notes, [f"{harm}: use --dtype float32{', in a TIFF' * self.only_shown}" for harm in harms]
