"""The kernels that `costa restore` was given, shared out among the pieces of a file."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from costa.diagnosis.aliasing import is_aliased
from costa.errors import CostaError
from costa.images.formats.kernel_stacks import Grid, grid_of
from costa.images.stack import Stack
from costa.measurement.measurement import Measurement
from costa.operators.kernels.kernel import Kernel
from costa.restoration.files.kernels.fitting import Psf, fitted
from costa.restoration.files.kernels.optics import Optics
from costa.restoration.files.kernels.sources import Points, Source, load_sources
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Piece, pieces_of, with_channels, with_depth
from costa.restoration.files.planes import has_data
from costa.restoration.files.readers import Reader, region_of
from costa.restoration.files.records import Record
from costa.restoration.files.sampling import middle, most_telling
from costa.restoration.files.sinks.layout import shape_of
from costa.restoration.files.window import Window


def _as_large_as_the_piece(m: Measurement, whole: Reader, piece: Piece) -> Measurement:
    """With no samples. A PSF that was cut to a region would lose out-of-focus light, and the result its flux."""
    shape = shape_of(box) if (box := middle(whole, piece)) else whole.shape(piece)
    return replace(m, y=m.y.new_zeros(()).expand(*m.y.shape[:2], *shape[not piece.is_volume :]), measured=None)


@dataclass(frozen=True)
class GivenKernels:
    options: Options
    sources: list[Source]  # none, one for all, or one for each channel
    corrections: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def load(cls, options: Options) -> Self:
        sources, corrections, warnings = list[Source](), list[str](), list[str]()
        for spec in options.kernels:
            more, notes, doubts = ([], [], []) if spec == "auto" else load_sources(spec, options)
            sources, corrections, warnings = sources + more, corrections + notes, warnings + doubts
        return cls(options, sources, tuple(dict.fromkeys(corrections)), tuple(dict.fromkeys(warnings)))

    @property
    def are_found_in_the_image(self) -> bool:
        found = Points if self.options.exact_kernel else Points | Optics
        return "auto" in self.options.kernels or any(isinstance(source, found) for source in self.sources)

    def needs_depth(self, stack: Stack) -> bool:
        return any(source.is_deep(self.grid(stack), False) for source in self.sources)

    def pieces(self, stack: Stack, record: Record) -> list[Piece]:
        """A volume is one piece if its kernel is 3-D, and otherwise each plane is."""
        stack = with_channels(stack, len(self.sources))
        if self.needs_depth(stack):
            stack, warnings = with_depth(stack)
            record.warnings += warnings
        named = any("Z" in series.arrangement.axes for series in stack.series)

        def whole(channel: int) -> bool:
            return any(s.is_deep(self.grid(stack), named) is not False for s in self._sources_of(channel, stack))

        pieces = pieces_of(stack, whole)
        for piece in pieces:
            deep = {source.is_deep(self.grid(stack), named) for source in self._sources_of(piece.channel, stack)}
            if {True, False} <= deep or (True in deep and not piece.is_volume):
                raise CostaError("a 3-D kernel needs a stack of planes, and the same for all three colours")
        return pieces

    def kernels(
        self, pieces: list[Piece], stack: Stack, reader: Reader, device: torch.device, record: Record
    ) -> tuple[list[Kernel | None], list[np.ndarray]]:
        """One for each piece, or None where it is to stay as it is; and the taps for --save-kernel."""

        def seen(group: list[Piece]) -> tuple[Piece, Measurement]:
            box = middle(reader, piece := most_telling(reader, group))
            return piece, region_of(reader, piece, box)

        if self.options.kernels == ("auto",):
            kernel, taps = self._estimated(seen(pieces)[1], device, record)
            return [kernel] * len(pieces), [taps]
        places, groups = stack.planes, dict[object, list[Piece]]()
        keys = [self._group(piece, stack, places[piece.planes[0]][0]) for piece in pieces]
        for key, piece in zip(keys, pieces, strict=True):
            groups.setdefault(key, []).append(piece)
        kernels, saved = dict[object, Kernel](), list[np.ndarray]()
        for key, group in groups.items():
            piece, m = seen(group)
            if reader.is_held and not has_data(m):
                continue
            if isinstance(reader, Window) and self.sources:
                m = _as_large_as_the_piece(m, reader.whole, piece)
            psfs, scale = self._psfs(piece, m, stack, places[piece.planes[0]][0]), self.options.scale
            aliased = not psfs and is_aliased(m.y[0], math.ceil(scale), None if m.measured is None else m.measured[0])
            kernels[key], cut = fitted(psfs, tuple(m.y.shape[2:]), scale, self.options.centres, aliased)
            record.kernel_corrections += [line for psf in psfs for line in psf.notes] + cut
            record.warnings += [line for psf in psfs for line in psf.warnings]
            saved += [psf.taps for psf in psfs]
        record.kernel_corrections, record.warnings = (
            list(dict.fromkeys(s)) for s in (record.kernel_corrections, record.warnings)
        )
        alike = all(np.array_equal(taps, saved[0]) for taps in saved)
        return [kernels.get(key) for key in keys], saved[:1] if alike else saved

    def _estimated(self, plane: Measurement, device: torch.device, record: Record) -> tuple[Kernel | None, np.ndarray]:
        from costa.blind.estimate import find_blur  # slow to import

        size = self.options.kernel_size
        finding = find_blur(plane.y, size, measured=plane.measured, ceiling=plane.ceiling, device=device)
        record.kernel_estimate = finding.facts()
        (record.warnings if finding.is_warning else record.notes).append(finding.message)
        return Kernel.of(finding.kernel, finding.error) if finding.act else None, finding.kernel.numpy()

    def grid(self, stack: Stack, frame: int = 0) -> Grid:
        grid, given = grid_of(stack, frame), self.options.spacing or ()
        return replace(grid, spacing=(*grid.spacing[: 3 - len(given)], *given))  # type: ignore[arg-type]

    def _sources_of(self, channel: int, stack: Stack) -> list[Source]:
        """The channel's one, or three for the colours of an RGB picture."""
        by_colour = stack.frames[0].metadata.colours == len(self.sources) == 3
        return self.sources if len(self.sources) < 2 or by_colour else [self.sources[channel]]

    def _group(self, piece: Piece, stack: Stack, frame: int) -> object:
        """Pieces of one group share a kernel. The air changes from one exposure of the stars to the next."""
        if Points("stars") in self._sources_of(piece.channel, stack):
            return piece.planes
        shape = (len(piece.planes), *stack.frames[frame].samples.shape[:2])
        return piece.channel, piece.acquisition, self.grid(stack, frame), shape

    def _psfs(self, piece: Piece, seen: Measurement, stack: Stack, frame: int) -> list[Psf]:
        sources, grid = self._sources_of(piece.channel, stack), self.grid(stack, frame)
        if len(sources) == 1 and isinstance(sources[0], Points):  # each colour has its own
            sources = sources * seen.y.shape[1]
        psfs = []
        for colour, source in enumerate(sources[: seen.y.shape[1]]):
            measured = None if seen.measured is None else seen.measured.expand_as(seen.y)[:, colour, None]
            psfs.append(
                source.psf(piece, grid, replace(seen, y=seen.y[:, colour, None], measured=measured), self.options)
            )
        return psfs
