"""The residual and the uncertainty, from any source and beside any sink.

Whoever solves a block leaves its share of them in a folder. When all blocks are done, the shares are added up.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from torch import Tensor

from costa.atomic import atomic_path, move_over
from costa.errors import CostaError
from costa.images.formats.table import suffix_of
from costa.images.regions.lazy import lazy_stack
from costa.images.regions.raw import npy_to_fill
from costa.images.stack import Frame
from costa.operators.operator import Reach
from costa.restoration.blocks import Span, faded
from costa.restoration.files.encoding import Overflow
from costa.restoration.files.options import BY_REGION
from costa.restoration.files.pieces import Box
from costa.restoration.files.sinks.layout import Layout, name_of
from costa.restoration.files.source import Extra, Part, Problem, Share, Survey
from costa.restoration.method import Method
from costa.restoration.result import Restoration

NO_UNCERTAINTY = "only the restorer for photon-limited data gives --uncertainty: --solver counted insists on it"


@dataclass(frozen=True)
class _SharingProblem:
    problem: Problem
    names: tuple[str, ...]
    file: Path
    block: tuple[tuple[Span, ...], tuple[Reach, ...]] | None  # None if it is all of its part

    def solve(self, method: Method) -> Restoration | None:
        result = self.problem.solve(replace(method, extras={*method.extras, *self.names}))
        shares: dict[str, Any] = {}
        for name in self.names if result else ():
            if (image := getattr(result, name)) is None:
                raise CostaError(NO_UNCERTAINTY)
            image = image.cpu()
            place, image = faded(name, image, *self.block) if self.block else ((), image)
            shares |= {name: image[0].numpy(), f"{name} corner": [0, 0, 0, *(axis.start for axis in place)][-3:]}
        with atomic_path(self.file) as partial, partial.open("wb") as stream:
            np.savez(stream, **shares)
        return result

    def picture(self) -> Tensor:
        return self.problem.picture()

    def digest(self) -> str:
        return self.problem.digest()


@dataclass(frozen=True)
class _SharingPart:
    part: Part
    number: int
    names: tuple[str, ...]
    folder: Path
    cut: Layout | None  # None if the sink solves it at once

    @property
    def planes(self) -> tuple[int, ...]:
        return self.part.planes

    @property
    def place(self) -> dict[str, int]:
        return self.part.place

    def layout(self, method: Method) -> Layout:
        return self.part.layout(method)

    def store(self, box: Box | None, x: np.ndarray | None, keeps_flux: bool, frames: Sequence[Frame]) -> Overflow:
        return self.part.store(box, x, keeps_flux, frames)

    def _file(self, box: Box | None) -> Path:
        return self.folder / f"{name_of(self.number, box) if self.cut and box else self.number}.npz"

    def read(self, box: Box | None) -> Problem:
        block = (self.cut.spans_at(box), self.cut.reach) if self.cut and box else None
        return _SharingProblem(self.part.read(box), self.names, self._file(box), block)

    def shares(self, name: str, extra: Extra) -> Iterator[Share]:
        for box in map(self.cut.box, self.cut.blocks()) if self.cut else [None]:
            with np.load(self._file(box)) as shares:
                if name in shares:
                    first, row, column = shares[f"{name} corner"].tolist()
                    image = shares[name]
                    samples = image.reshape(len(image), -1, *image.shape[-2:])
                    planes = self.planes[first : first + samples.shape[1]]
                    share = Share(planes, row, column, samples)
                    yield extra.arranged(self.part, share) if extra.arranged else share


@contextmanager
def _folder_beside(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(".partial", ".", path.parent) as folder:
        yield Path(folder).absolute()


def _write_held(extra: Extra, shares: Iterator[Share], path: Path, provenance: str) -> list[str]:
    stack = extra.stack
    frames, places = [Frame(frame.samples.copy(), frame.metadata) for frame in stack.frames], stack.planes
    for share in shares:
        for plane, samples in zip(share.planes, np.moveaxis(share.samples, 0, -1), strict=True):
            index, channels = places[plane]
            frames[index].samples[*share.region, channels] += samples
    return extra.write(replace(stack, frames=frames), path, provenance)


def _write_by_region(extra: Extra, shares: Iterator[Share], path: Path, provenance: str) -> list[str]:
    stack = extra.stack
    with _folder_beside(path) as folder:
        first = stack.frames[0].samples
        sums = npy_to_fill(folder / "sums.npy", (*stack.arrangement.shape, *first.shape[:2]), first.dtype)
        for share in shares:
            sums.write(share.planes, *share.region, sums.read(share.planes, *share.region) + share.samples[0])
        if suffix_of(path) == ".npy":
            move_over(sums.path, path)
            return []
        return extra.write(lazy_stack(sums, [f.metadata for f in stack.frames], stack.arrangement), path, provenance)


@dataclass(frozen=True)
class Extras:
    """The sink must restore these parts, in place of the source's own."""

    parts: Sequence[Part]
    survey: Survey
    paths: Mapping[str, Path]

    def write(self, provenance: str) -> list[str]:
        """Returns a line for each thing that a file does not keep."""
        lines = []
        for name, path in self.paths.items():
            extra = self.survey.extras[name]
            shares = (share for part in self.parts for share in part.shares(name, extra))  # type: ignore[attr-defined]
            write = _write_by_region if self.survey.sink.folder and suffix_of(path) in BY_REGION else _write_held
            lines += write(extra, shares, path, f"{provenance}\nThis is the {name}")
        return lines


@contextmanager
def extras_of(survey: Survey, paths: Mapping[str, Path], method: Method) -> Iterator[Extras]:
    """A sink on disk keeps the shares with its own work, so that a job that was killed goes on with them."""
    if not paths:
        yield Extras(survey.parts, survey, paths)
        return
    parts, on_disk = [], survey.sink.folder
    with nullcontext(on_disk) if on_disk else _folder_beside(next(iter(paths.values()))) as folder:
        for number, part in enumerate(survey.parts):
            layout = part.layout(method) if on_disk else None
            cut = layout if layout and any(len(spans) > 1 for spans in layout.spans) else None
            parts.append(_SharingPart(part, number, tuple(paths), folder, cut))
        yield Extras(parts, survey, paths)
