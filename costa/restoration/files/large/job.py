"""From a large file to a large file. Memory follows from the block, and the disk holds what is done."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from costa.diagnosis.inspection import left_out_notes
from costa.images.formats.table import suffix_of
from costa.images.regions.lazy import LazyStack, WritableRegions
from costa.images.writing import check_stack_writable
from costa.operators.convolution.operator import Convolution
from costa.restoration.blocks import BLOCK_PIXELS
from costa.restoration.files.image_job import SMALLEST_SIDE
from costa.restoration.files.kernels.given import GivenKernels
from costa.restoration.files.large.identity import identity
from costa.restoration.files.large.layout import Cell, Index, Layout, name_of
from costa.restoration.files.large.reader import WHOLE, MiddlePlanes, Reader
from costa.restoration.files.large.target import Target
from costa.restoration.files.large.unfinished import Unfinished, is_unfinished
from costa.restoration.files.large.work import Source, merged, write_cell
from costa.restoration.files.options import Options
from costa.restoration.files.output import ResultStack
from costa.restoration.files.pieces import with_channels
from costa.restoration.files.progress import with_progress
from costa.restoration.files.provenance import provenance
from costa.restoration.files.records import Record
from costa.restoration.files.restoring import shared_findings
from costa.restoration.files.steps import Runner, Step
from costa.restoration.method import Method

# In pixels of the result. Up to these, and `WHOLE` for a volume, a file is held in memory.
LARGE_PLANE, LARGE_STACK, MANY_PLANES = 2**25, 2**26, 10_000


def goes_by_region(lazy: LazyStack, output: Path, given: GivenKernels, options: Options) -> bool:
    """If it is large, or its output is a store, whose users expect a job to go on after a kill."""
    if min(lazy.regions.size) < SMALLEST_SIDE or (lazy.may_be_picture and not given.needs_depth(lazy.stack)):
        return False
    plane, count = math.prod(lazy.regions.size) * options.scale**2, len(lazy.stack.frames)
    if suffix_of(output) == ".zarr" or is_unfinished(output):
        return True
    if plane > LARGE_PLANE or plane * count > LARGE_STACK or count > MANY_PLANES:
        return True
    depth = max(len(piece.planes) for piece in given.pieces(lazy.stack, Record())) if plane * count > WHOLE else 1
    return depth > 1 and depth * plane > WHOLE


def _surveyed(sources: list[Source], method: Method, run: Runner) -> list[tuple[Source, Layout]]:
    """A piece that is sure to be one block is inspected as it is solved."""
    layouts: dict[object, Layout] = {}

    def shape(source: Source) -> tuple[int, ...]:
        return (len(source.piece.planes),) * source.piece.is_volume + source.reader.regions.size

    def laid_out(source: Source) -> tuple[Source, Layout]:
        counted = source.shared.counted if source.shared else source.piece.is_volume and method.counted is not False
        if (key := (source.kernel, shape(source), counted)) not in layouts:
            blur = Convolution(source.kernel, shape(source), int(source.options.scale))
            layouts[key] = Layout(blur, counted, method)
        return source, layouts[key]

    def is_cut(source: Source) -> bool:
        most, scale = method.block or BLOCK_PIXELS, source.options.scale
        return source.piece.is_volume or (max(shape(source)) * scale) ** 2 > most

    cut = [Step(number, source.survey) for number, source in enumerate(sources) if is_cut(source)]
    surveys, found = run(cut), {}
    for _ in with_progress(cut, "inspections"):
        number, outcome = next(surveys)
        found[number] = outcome()
    return [laid_out(replace(source, shared=found.get(n, source.shared))) for n, source in enumerate(sources)]


class _Job:
    """The cells that are missing, and the blocks that they need. A block's file goes once its cells are written."""

    def __init__(self, pieces: Sequence[tuple[Source, Layout]], unfinished: Unfinished, target: Target) -> None:
        self.pieces, self.unfinished, self.output = pieces, unfinished, target.output
        self.written = unfinished.written(target.path)
        self.regions: WritableRegions = target.begin([source.piece.is_volume for source, _ in pieces])
        self.needed = Counter((number, index) for number, cell in self._missing() for index in cell.blocks)
        self.unsolved = {block for block in self.needed if not self._file(*block).exists()}

    def _missing(self) -> Iterator[tuple[int, Cell]]:
        for number, (_, layout) in enumerate(self.pieces):
            yield from ((number, cell) for cell in layout.cells() if name_of(number, cell.box) not in self.written)

    def _file(self, number: int, index: Index) -> Path:
        return self.unfinished.blocks / f"{name_of(number, self.pieces[number][1].box(index))}.npy"

    def _steps(self) -> Iterator[Step]:
        for number, cell in self._missing():
            (source, layout), blocks = self.pieces[number], tuple((number, index) for index in cell.blocks)
            for block in filter(self.unsolved.__contains__, blocks):
                self.unsolved.remove(block)
                yield Step(
                    block, partial(source.solve, layout.box(block[1]), layout.block(block[1]), self._file(*block))
                )
            parts = [(self._file(number, index), layout.share(index)) for index in cell.blocks]
            work = partial(write_cell, source, cell.box, parts, self.regions, self.output)
            yield Step((name_of(number, cell.box), blocks), work, blocks)

    def run(self, run: Runner) -> None:
        progress = with_progress(range(len(self.unsolved)), "blocks")
        next(progress, None)
        for (name, blocks), outcome in run(self._steps()):
            if (facts := outcome()) is None:
                next(progress, None)
                continue
            self.unfinished.note(name, facts)
            self.written[name] = facts
            self.needed.subtract(blocks)
            for file in (self._file(*block) for block in blocks if not self.needed[block]):
                file.unlink()
                file.with_suffix(".json").unlink()

    def figures(self, number: int) -> dict[str, Any]:
        cells = (self.written[name_of(number, cell.box)] for cell in self.pieces[number][1].cells())
        figures = merged([cell["figures"] for cell in cells if cell["figures"]])
        return figures | {"notes": [*left_out_notes(figures["unmeasured"]), *figures["notes"]]}


def _record(job: _Job, planes: MiddlePlanes, results: ResultStack, record: Record) -> None:
    for number, (source, _) in enumerate(job.pieces):
        figures = job.figures(number) | {"place": planes.place(source.piece)}
        settings = figures.pop("settings")
        record.settings = record.settings if record.settings.get("solver") else settings
        record.planes.append(figures)
    results.clipped, results.spilled = (
        sum(cell[key] for cell in job.written.values()) for key in ("clipped", "spilled")
    )
    results.lost_share = max(cell["lost_share"] for cell in job.written.values())
    notes, warnings = results.lines()
    record.notes += notes
    record.warnings += warnings


def restore_by_region(
    lazy: LazyStack, source: Path, output: Path, given: GivenKernels, method: Method, run: Runner, record: Record
) -> None:
    options, stack = given.options, with_channels(lazy.stack, len(given.sources))
    check_stack_writable(stack, output, options.scale, options.dtype)
    record.notes += stack.arrangement.notes
    record.warnings += stack.arrangement.warnings
    pieces = given.pieces(stack, record)
    record.volumes, record.spacing = any(piece.is_volume for piece in pieces), given.grid(stack).spacing
    planes = MiddlePlanes(stack, reader := Reader.of(lazy, pieces))
    if reader.blank != stack.frames[0].metadata.blank and reader.blank == reader.blank:
        record.notes.append(f"{reader.blank:g} is taken to mean no data, and those pixels stay as they are")
    kernels = [kernel for kernel in given.kernels(pieces, planes, record) if kernel]
    results, (height, width) = ResultStack(planes.of_one_pixel(), options, output), lazy.regions.size
    unfinished = Unfinished(output, identity(source, reader, pieces, kernels, options), options.skip_existing)
    try:
        shared = shared_findings(pieces, kernels, reader.sample, options, method)
        sources = [Source(reader, p, k, options, s) for p, k, s in zip(pieces, kernels, shared, strict=True)]
        scale = int(options.scale)
        target = Target(output, unfinished.folder, results.stack, (scale * height, scale * width))
        job = _Job(_surveyed(sources, method, run), unfinished, target)
        job.run(run)
    except BaseException:
        if not unfinished.has_progress():
            unfinished.remove()
        raise
    _record(job, planes, results, record)
    record.warnings += target.finish(provenance(options, record), run)
    unfinished.remove()
