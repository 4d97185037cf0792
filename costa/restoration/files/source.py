"""What the one job asks of an input, be it images in memory, a store on disk or k-space."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from costa.images.stack import Frame, Stack
from costa.images.writing import write_stack
from costa.restoration.figures import Figures
from costa.restoration.files.encoding import Overflow
from costa.restoration.files.pieces import Box
from costa.restoration.files.sinks.layout import Layout
from costa.restoration.method import Method
from costa.restoration.result import Restoration


class Problem(Protocol):
    """A region that has been read, with all that it takes to restore it. It can be sent to a worker."""

    def solve(self, method: Method) -> Restoration | None:
        """None if the region is to stay as it is."""

    def picture(self) -> Tensor:
        """What a report shows as the input."""

    def digest(self) -> str:
        """Changes when the samples do."""


class Part(Protocol):
    """A plane, a volume or a slice, which is restored by itself. A box of None means all of it.

    One that goes to a sink on disk is sent to workers, so it must hold no samples.
    """

    @property
    def planes(self) -> tuple[int, ...]:
        """Its numbers in the result's `Stack.planes`."""

    @property
    def place(self) -> dict[str, int]:
        """Where it lies, for messages."""

    def layout(self, method: Method) -> Layout: ...

    def read(self, box: Box | None) -> Problem: ...

    def store(self, box: Box | None, x: np.ndarray | None, keeps_flux: bool, frames: Sequence[Frame]) -> Overflow:
        """Puts x, shaped (C, planes, H, W), into the result's frames for this box, in their sample type."""


class Filled(NamedTuple):
    figures: list[Figures]  # of each part
    overflow: Overflow


class Sink(Protocol):
    @property
    def folder(self) -> Path | None:
        """Where its work waits for the rest, if it solves block by block on disk."""

    def __enter__(self) -> "Sink": ...

    def __exit__(self, *raised: object) -> None: ...

    def fill(self, parts: Sequence[Part], method: Method, solved: Mapping[int, Restoration | None]) -> Filled:
        """Restores every part. `solved` has the results of some, by their number, which it may use."""

    def finish(self, provenance: str, method: Method) -> list[str]:
        """Writes the output. Returns a line for each thing that it does not keep."""


class Share(NamedTuple):
    """What a block adds to the residual or the uncertainty."""

    planes: Sequence[int]
    row: int
    column: int
    samples: np.ndarray  # (C, planes, h, w)

    @property
    def region(self) -> tuple[slice, slice]:
        height, width = self.samples.shape[-2:]
        return slice(self.row, self.row + height), slice(self.column, self.column + width)


class Extra(NamedTuple):
    """The file of the residual or the uncertainty."""

    stack: Stack  # as it is before any share is added; its samples take no memory
    arranged: Callable[[Any, Share], Share] | None = None  # takes a part and its share, as planes of the result
    write: Callable[[Stack, Path, str], list[str]] = write_stack


@dataclass(frozen=True)
class Survey:
    """What a source has found out before any block is solved."""

    parts: Sequence[Part]
    sink: Sink
    shown: tuple[int, Box | None] | None = None  # the part, and the region of it, that a report shows
    kernels: Sequence[np.ndarray] = field(default=())  # for --save-kernel
    extras: Mapping[str, Extra] = field(default_factory=dict)  # for each of `Options.extras`
