"""The kernels that `costa restore` was given, shared out among the pieces of a file."""

import math
from dataclasses import dataclass, replace
from typing import Self

from costa.diagnosis.aliasing import is_aliased
from costa.errors import CostaError
from costa.images.formats.kernel_stacks import Grid, grid_of
from costa.images.formats.kernel_writing import write_kernel
from costa.images.stack import Stack
from costa.measurement.measurement import Measurement
from costa.operators.kernels.kernel import Kernel
from costa.restoration.files.kernels.fitting import Psf, fitted
from costa.restoration.files.kernels.sources import Points, Source, load_sources
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Piece, pieces_of, with_channels, with_depth
from costa.restoration.files.planes import Planes
from costa.restoration.files.records import Record


@dataclass(frozen=True)
class GivenKernels:
    options: Options
    sources: list[Source]  # none, one for all, or one for each channel
    mends: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def load(cls, options: Options) -> Self:
        sources, mends, warnings = list[Source](), list[str](), list[str]()
        for spec in options.kernels:
            more, notes, doubts = ([], [], []) if spec == "auto" else load_sources(spec, options)
            sources, mends, warnings = sources + more, mends + notes, warnings + doubts
        return cls(options, sources, tuple(dict.fromkeys(mends)), tuple(dict.fromkeys(warnings)))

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

    def kernels(self, pieces: list[Piece], planes: Planes, record: Record) -> list[Kernel | None]:
        """One for each piece; None where there is no data to take it from. Writes --save-kernel."""
        groups: dict[object, list[Piece]] = {}
        for piece in pieces:
            groups.setdefault(self._group(piece, planes), []).append(piece)
        kernels, saved = dict[object, Kernel](), list[Psf]()
        for key, group in groups.items():
            shown = planes.most_telling(group)
            if not planes.has_data(shown):
                continue
            psfs = self._psfs(shown, seen := planes.measurement(shown), planes.stack)
            scale, measured = self.options.scale, None if seen.measured is None else seen.measured[0]
            aliased = not psfs and is_aliased(seen.y[0], math.ceil(scale), measured)
            kernels[key], cut = fitted(psfs, tuple(seen.y.shape[2:]), scale, self.options.centres, aliased)
            record.kernel_mends += [line for psf in psfs for line in psf.notes] + cut
            record.warnings += [line for psf in psfs for line in psf.warnings]
            saved += psfs
        record.kernel_mends, record.warnings = (list(dict.fromkeys(s)) for s in (record.kernel_mends, record.warnings))
        if self.options.save_kernel:
            taps = [psf.taps for psf in saved]
            alike = all(each.shape == taps[0].shape and (each == taps[0]).all() for each in taps)
            write_kernel(taps[0] if alike else taps, self.options.save_kernel)
        return [kernels.get(self._group(piece, planes)) for piece in pieces]

    def grid(self, stack: Stack, frame: int = 0) -> Grid:
        grid, given = grid_of(stack, frame), self.options.spacing or ()
        return replace(grid, spacing=(*grid.spacing[: 3 - len(given)], *given))  # type: ignore[arg-type]

    def _sources_of(self, channel: int, stack: Stack) -> list[Source]:
        """The channel's one, or three for the colours of an RGB picture."""
        by_colour = stack.frames[0].metadata.colours == len(self.sources) == 3
        return self.sources if len(self.sources) < 2 or by_colour else [self.sources[channel]]

    def _group(self, piece: Piece, planes: Planes) -> object:
        """Pieces of one group share a kernel. The air changes from one exposure of the stars to the next."""
        if Points("stars") in self._sources_of(piece.channel, planes.stack):
            return piece.planes
        frame = planes.places[piece.planes[0]][0]
        shape = (len(piece.planes), *planes.stack.frames[frame].samples.shape[:2])
        return piece.channel, piece.acquisition, self.grid(planes.stack, frame), shape

    def _psfs(self, piece: Piece, seen: Measurement, stack: Stack) -> list[Psf]:
        sources, grid = self._sources_of(piece.channel, stack), self.grid(stack, stack.planes[piece.planes[0]][0])
        if len(sources) == 1 and isinstance(sources[0], Points):  # each colour has its own
            sources = sources * seen.y.shape[1]
        psfs = []
        for colour, source in enumerate(sources[: seen.y.shape[1]]):
            measured = None if seen.measured is None else seen.measured.expand_as(seen.y)[:, colour, None]
            psfs.append(
                source.psf(piece, grid, replace(seen, y=seen.y[:, colour, None], measured=measured), self.options)
            )
        return psfs
