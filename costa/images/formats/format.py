"""What a format is: how it is recognized, how it is opened and written, and what it can hold.

Opening reads headers only, and samples come image by image on request. Both ends have a path, so a format may be a
folder, and may read or write one region at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from costa.images.metadata import Kept, Metadata
from costa.images.stack import Arrangement, Frame, Stack
from costa.images.streams import Input, Output


@dataclass(frozen=True)
class Source(Metadata):
    """One image of an open file. Size and resolution are as stored, before `orientation` is applied."""

    height: int
    width: int
    decode: Callable[[], np.ndarray]
    """Returns (H, W, C) samples, or a view that reads the region that it is sliced to. If `channels` is empty, they
    are grey or RGB, then alpha if there is one."""
    show: Callable[[np.ndarray], np.ndarray] | None = None
    """Turns intensities into what a viewer shows, if the file has a look-up table for that."""

    @property
    def metadata(self) -> Metadata:
        return Metadata(**{field.name: getattr(self, field.name) for field in fields(Metadata)})


@dataclass(frozen=True)
class Contents:
    sources: list[Source]
    arrangement: Arrangement = Arrangement()
    fill: float | None = None
    """The value that stands where the file has no samples, if it has such gaps."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Format:
    name: str
    suffixes: tuple[str, ...]
    magic: bytes
    """A regular expression for the start of the file."""
    confirm: Callable[[Input], bool] | None = None
    """For a format that begins as another does."""
    nameless: bool = False
    """Whether its files often have no suffix."""
    extra: str | None = None
    """The optional extra that it needs."""
    open: Callable[[Input], Contents]
    write: Callable[[Output, Stack], list[str]] | None = None
    """Returns a line for each thing that it could not keep after all."""
    write_folder: Callable[[Path, Stack, str], None] | None = None
    """In place of `write`. It takes the final path and the provenance, and is itself atomic."""
    successor: str | None = None
    """What a result adds to its name in a folder, if the format is only read."""
    refusal: Callable[[Stack], str | None] | None = None
    """What of a stack it cannot keep, beyond the limits below."""

    dtypes: tuple[str, ...] | None = ("uint8",)
    """None for all."""
    rescales: bool = False
    """Whether `write` picks its own depth and slope for grey samples."""
    ten_bits: bool = False
    """Whether it holds the 16-bit samples of a lossy photograph, though no others."""
    alpha: bool = True
    cmyk: bool = False
    mosaic: bool = False
    longest_side: int = 2**31 - 1
    stacks: bool = False
    mixed: bool = False
    """Whether its images may differ in size and type."""
    keeps: tuple[Kept, ...] = ()

    @property
    def narrows(self) -> bool:
        return self.dtypes == ("uint8",) and not self.ten_bits

    def result_type(self, frame: Frame) -> np.dtype:
        """The type in which the result of `frame` must reach `write`: its own, or one so wide that nothing clips."""
        dtype = frame.samples.dtype
        if self.rescales and dtype.kind != "f" and frame.metadata.colours == 1:
            return np.dtype(np.int32 if dtype.itemsize < 4 else np.int64)
        return dtype


NUMBERS = (*(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64")
MIXED = "planes of different sizes or types"
