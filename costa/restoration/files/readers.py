"""The regions of a file's planes, from memory or from disk."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from costa.errors import CostaError, first_line
from costa.images.cropping import Region
from costa.images.formats.fits.companions import quality_of
from costa.images.levels import find_levels
from costa.images.metadata import Kept, Metadata
from costa.images.no_data import blank_note, untagged_blank
from costa.images.regions.lazy import LazyStack, Regions
from costa.images.stack import Frame, Stack
from costa.measurement.measurement import Measurement
from costa.restoration.files.masks import MaskOnDisk, inversion_warning, masks_for, read_mask
from costa.restoration.files.pieces import Box, Piece
from costa.restoration.files.planes import Plane, measurement_of, visible
from costa.restoration.files.records import Record
from costa.restoration.files.sampling import WHOLE, spread_over, windows
from costa.restoration.files.window import LEAST_SEEN, Window


class Reader(Protocol):
    @property
    def is_held(self) -> bool:
        """Whether all samples are in memory, so that reading costs nothing."""

    def shape(self, piece: Piece) -> tuple[int, int, int]: ...

    def read(self, piece: Piece, box: Box | None) -> list[Plane]: ...


class MemoryReader:
    is_held = True

    def __init__(self, stack: Stack, mask: Path | None, deep: bool, record: Record) -> None:
        self.stack, self.places = stack, stack.planes
        self.masks = None if mask is None else masks_for(stack, planes := read_mask(mask, deep), mask)
        record.warnings += [] if mask is None else inversion_warning(planes)
        images = [stack.frames[index].samples[..., channels] for index, channels in self.places]
        self.levels = {
            dtype: find_levels(*(each for each in images if each.dtype == dtype), blank=stack.frames[0].metadata.blank)
            for dtype in {image.dtype for image in images}
        }
        hdus, indices = stack.arrangement.headers.get(Kept.FITS), [frame.metadata.fits_index for frame in stack.frames]
        self.first_frames = {index: indices.index(index) for index in dict.fromkeys(indices) if index is not None}
        self.qualities = {} if hdus is None else {index: quality_of(hdus, index) for index in self.first_frames}
        record.notes += dict.fromkeys(line for quality in self.qualities.values() for line in quality.notes)
        record.warnings += dict.fromkeys(line for quality in self.qualities.values() for line in quality.warnings)

    def shape(self, piece: Piece) -> tuple[int, int, int]:
        height, width, _ = self.stack.frames[self.places[piece.planes[0]][0]].samples.shape
        return len(piece.planes), height, width

    def read(self, piece: Piece, box: Box | None) -> list[Plane]:
        depth, rows, columns = box or (slice(None),) * 3
        return [self._plane(number, rows, columns) for number in piece.planes[depth]]

    def _plane(self, number: int, rows: slice, columns: slice) -> Plane:
        index, channels = self.places[number]
        frame, variance = self.stack.frames[index], None
        masks = [visible(frame), None if self.masks is None else np.stack(self.masks[number])]
        if (hdu := frame.metadata.fits_index) is not None and (quality := self.qualities.get(hdu)):
            masks.append(None if quality.good is None else quality.good[index - self.first_frames[hdu]])
            if quality.variance is not None and not frame.metadata.mosaic:
                variance = quality.variance[index - self.first_frames[hdu], rows, columns]
        given = [mask[..., rows, columns] for mask in masks if mask is not None]
        region = Frame(frame.samples[rows, columns], frame.metadata)
        return Plane(region, channels, self.levels[frame.samples.dtype], given, variance)


@dataclass(frozen=True)
class DiskReader:
    """It holds no samples, so that it can be sent to a worker."""

    regions: Regions
    blank: float | None
    levels: tuple[float, float] = (0.0, 1.0)
    mask: MaskOnDisk | None = None
    absent: Mapping[int, float] = field(default_factory=dict)  # planes that the file lacks, and what fills each

    is_held = False

    @classmethod
    def of(
        cls,
        lazy: LazyStack,
        pieces: Sequence[Piece],
        mask: Path | None,
        deep: bool,
        record: Record,
        region: Region | None,
    ) -> Self:
        """Finds, on samples, the number that marks a missing pixel and those that stand for black and white."""
        blanks = [frame.metadata.blank for frame in lazy.stack.frames]
        count, blank = len(blanks), None if None in blanks else blanks[0]
        absent = {number: own for number, own in enumerate(blanks) if blank is None and own is not None}
        opened = None if mask is None else MaskOnDisk.open(mask, deep, count, lazy.regions.size)
        reader = cls(lazy.regions, blank, mask=opened, absent=absent)
        height, width = lazy.regions.size
        seen = Window(reader, region or (None, range(height), range(width)), least=LEAST_SEEN)
        small = len(pieces) * math.prod(seen.shape(pieces[0])) <= WHOLE
        sampled = pieces if small else spread_over(pieces)
        boxes = [(piece, seen.in_piece(piece, box)) for piece in sampled for box in windows(seen.shape(piece))]
        if reader.mask:
            record.warnings += inversion_warning(reader.mask.read(p.planes[box[0]], *box[1:]) for p, box in boxes)
        if lazy.regions.dtype in (np.uint8, np.uint16):
            return replace(reader, levels=find_levels(np.zeros((1, 1), lazy.regions.dtype)))
        step = 1 if small else 2
        images = [image[::step, ::step].copy() for piece, box in boxes for image in reader._samples(piece, box)]
        if (blank is None or not np.isfinite(blank)) and (untagged := untagged_blank(images)) is not None:
            record.notes.append(blank_note(blank := untagged))
        return replace(reader, blank=blank, levels=find_levels(*images, blank=blank))

    def shape(self, piece: Piece) -> tuple[int, int, int]:
        return len(piece.planes), *self.regions.size

    def read(self, piece: Piece, box: Box | None) -> list[Plane]:
        depth, height, width = self.shape(piece)
        box = box or (slice(0, depth), slice(0, height), slice(0, width))
        numbers, planes = piece.planes[box[0]], []
        masks = self.mask.read(numbers, *box[1:]) if self.mask else None
        for n, image in enumerate(self._samples(piece, box)):
            frame = Frame(image[..., None], Metadata(channels="L", blank=self.absent.get(numbers[n], self.blank)))
            planes.append(Plane(frame, slice(0, 1), self.levels, () if masks is None else [masks[n]]))
        return planes

    def _samples(self, piece: Piece, box: Box) -> np.ndarray:
        try:
            return self.regions.read(piece.planes[box[0]], *box[1:])
        except MemoryError:
            raise
        except Exception as error:  # Decoders raise nearly any type on a damaged file.
            cause = getattr(error, "strerror", None) or f"it is truncated or corrupt ({first_line(error)})"
            raise CostaError(f"cannot read plane {piece.planes[box[0].start]} or one after it: {cause}") from error


def region_of(reader: Reader, piece: Piece, box: Box | None) -> Measurement:
    m = measurement_of(reader.read(piece, box), piece.is_volume)
    return replace(m, origin=tuple(axis.start for axis in box)) if box else m
