"""A result that grows on disk. Memory follows from the block, and a job that was killed goes on where it stopped.

Each step leaves its result on disk, and may be done twice without harm. Nothing there is taken on trust: a block
counts only while its input is unchanged, and a cell only while the result holds what was written to it.
"""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from costa.atomic import atomic_path, write_text
from costa.diagnosis.inspection import left_out_notes
from costa.errors import CostaError
from costa.images.metadata import Metadata
from costa.images.regions.lazy import WritableRegions
from costa.images.stack import Frame
from costa.restoration.blocks import Span, faded
from costa.restoration.figures import Figures, merged
from costa.restoration.files.encoding import Overflow
from costa.restoration.files.pieces import Box
from costa.restoration.files.sinks.layout import Cell, Index, name_of, overlap, shape_of
from costa.restoration.files.sinks.target import Target
from costa.restoration.files.sinks.unfinished import Unfinished, digest
from costa.restoration.files.source import Filled, Part
from costa.restoration.method import Method
from costa.restoration.progress import with_progress
from costa.restoration.result import Restoration
from costa.restoration.solving.restorers import keeps_flux
from costa.restoration.steps import Step

# A result that loses cells more often than this is given up.
MOST_PASSES = 3


def _solve_block(part: Part, box: Box, spans: tuple[Span, ...], reach: Any, file: Path, method: Method) -> None:
    """Leaves what the block adds to the whole in `file`, and its figures beside it."""
    problem = part.read(box)
    result = problem.solve(replace(method, keep_p=False, is_block=True))
    if result is not None:
        with atomic_path(file) as partial, partial.open("wb") as stream:
            share = faded("x", result.x.cpu(), spans, reach)[1]
            np.save(stream, share.reshape(-1, *share.shape[-2:]).numpy())
    facts = {"input": problem.digest(), "figures": asdict(Figures() if result is None else result.figures())}
    write_text(file.with_suffix(".json"), json.dumps(facts))


def _block_facts(file: Path) -> dict[str, Any] | None:
    """None unless the block is there, whole."""
    with suppress(OSError, ValueError, EOFError):
        facts = json.loads(file.with_suffix(".json").read_text(encoding="utf-8"))
        if not facts["figures"]["tiles"] or np.load(file, mmap_mode="r").size:
            return facts
    return None


def _write_cell(
    part: Part, cell: Cell, blocks: Sequence[tuple[Path, Box]], target: WritableRegions, metadata: Metadata, _: Method
) -> dict[str, Any] | None:
    """Adds up its blocks, and says what it wrote from what. None if one of them has gone."""
    x, inputs, figures, own = np.zeros(shape_of(cell.place), np.float32), {}, [], []
    for file, share in blocks:
        if (facts := _block_facts(file)) is None:
            return None
        inputs[file.stem] = facts["input"]
        figures.append(Figures(**facts["figures"]))
        if figures[-1].tiles:
            x[overlap(cell.place, share)] += np.load(file, mmap_mode="r")[overlap(share, cell.place)]
        if all(mine.start >= theirs.start for mine, theirs in zip(share, cell.place, strict=True)):
            own.append(facts["figures"])  # each block is counted in the cell in which it begins
    samples, whole = np.empty(x.shape, target.dtype), merged(figures)
    frames = [Frame(plane[..., None], metadata) for plane in samples]
    overflow = part.store(cell.box, x[None] if whole.tiles else None, keeps_flux(whole.restorer), frames)
    target.write(part.planes[cell.place[0]], *cell.place[1:], samples)
    return {"inputs": inputs, "output": digest(samples), "figures": own, "overflow": asdict(overflow)}


def _input_digest(part: Part, box: Box, _: Method) -> str:
    return part.read(box).digest()


def _output_digest(planes: Sequence[int], cell: Cell, target: WritableRegions, _: Method) -> str | None:
    with suppress(OSError, ValueError, RuntimeError):  # as decoders raise on a damaged chunk
        return digest(target.read(planes, *cell.place[1:]))
    return None


class DiskSink:
    def __init__(self, target: Target, settings: dict[str, Any], resume: bool) -> None:
        """`settings` are all that decides the pixels but the input's samples. A job goes on only as it began."""
        self.target, self.unfinished = target, Unfinished(target.output, settings, resume)
        self.folder = self.unfinished.folder

    def __enter__(self) -> Self:
        self.unfinished.open()
        return self

    def __exit__(self, *raised: object) -> None:
        """A job that is refused before its first cell leaves nothing, so that it can be run with other flags."""
        has_blocks = any(self.unfinished.blocks.glob("*.json")) and raised[0] is not CostaError
        self.unfinished.close(keep=raised[0] is not None and (self.unfinished.has_cells() or has_blocks))

    def fill(self, parts: Sequence[Part], method: Method, solved: Mapping[int, Restoration | None]) -> Filled:
        self.parts, self.layouts = parts, [part.layout(method) for part in parts]
        self.regions = self.target.begin(self.unfinished.folder, [len(part.planes) > 1 for part in parts])
        self.written = self.unfinished.written()
        self._forget_changed_input(method)
        for _ in range(MOST_PASSES):
            self._forget_lost_cells(method)
            if not any(self._cells(written=False)):
                return self._filled()
            self._write_missing(method)
        raise CostaError(f"cannot write {self.target.output}: something else keeps changing {self.unfinished.folder}")

    def finish(self, provenance: str, method: Method) -> list[str]:
        return self.target.finish(provenance, method)

    def _cells(self, written: bool) -> Iterator[tuple[int, Cell]]:
        for number, layout in enumerate(self.layouts):
            yield from ((number, c) for c in layout.cells() if (name_of(number, c.box) in self.written) == written)

    def _file(self, number: int, index: Index) -> Path:
        return self.unfinished.blocks / f"{name_of(number, self.layouts[number].box(index))}.npy"

    def _forget_changed_input(self, method: Method) -> None:
        waiting = {file.stem: _block_facts(file.with_suffix(".npy")) for file in self.unfinished.blocks.glob("*.json")}
        done = {*waiting, *(name for facts in self.written.values() for name in facts["inputs"])}
        steps = [
            Step(name, partial(_input_digest, part, layout.box(index)))
            for number, (part, layout) in enumerate(zip(self.parts, self.layouts, strict=True))
            for index in layout.blocks()
            if (name := self._file(number, index).stem) in done
        ]
        now = {name: outcome() for name, outcome in with_progress(method.run(steps), len(steps), "checks of the input")}
        for name, facts in waiting.items():
            if facts is None or facts["input"] != now.get(name):
                (self.unfinished.blocks / f"{name}.json").unlink()
        self.written = {cell: facts for cell, facts in self.written.items() if facts["inputs"].items() <= now.items()}

    def _forget_lost_cells(self, method: Method) -> None:
        steps = [
            Step(name_of(number, cell.box), partial(_output_digest, planes, cell, self.regions))
            for number, cell in self._cells(written=True)
            for planes in [self.parts[number].planes[cell.place[0]]]
        ]
        for name, outcome in with_progress(method.run(steps), len(steps), "checks of the result"):
            if outcome() != self.written[name]["output"]:
                del self.written[name]

    def _steps(self, cells: Sequence[tuple[int, Cell]], unsolved: set[tuple[int, Index]]) -> Iterator[Step]:
        for number, cell in cells:
            part, layout, blocks = self.parts[number], self.layouts[number], [(number, i) for i in cell.blocks]
            for _, index in filter(unsolved.__contains__, blocks):
                unsolved.remove((number, index))
                block = layout.box(index), layout.spans_of(index), layout.reach, self._file(number, index)
                yield Step((number, index), partial(_solve_block, part, *block))
            shares = [(self._file(number, index), layout.share(index)) for index in cell.blocks]
            work = partial(_write_cell, part, cell, shares, self.regions, self.target.metadata[part.planes[0]])
            yield Step((name_of(number, cell.box), tuple(blocks)), work, tuple(blocks))

    def _write_missing(self, method: Method) -> None:
        """A block's files go once all its cells are written."""
        cells = list(self._cells(written=False))
        needed = Counter((number, index) for number, cell in cells for index in cell.blocks)
        unsolved = {block for block in needed if _block_facts(self._file(*block)) is None}
        progress = with_progress(range(len(unsolved)), len(unsolved), "blocks")
        next(progress, None)
        for (name, blocks), outcome in method.run(self._steps(cells, unsolved)):
            facts = outcome()
            if isinstance(name, int):  # a block
                next(progress, None)
            elif facts is not None:
                self.unfinished.note(name, facts)
                self.written[name] = facts
                needed.subtract(blocks)
                for file in (self._file(*block) for block in blocks if not needed[block]):
                    file.with_suffix(".json").unlink(missing_ok=True)
                    file.unlink(missing_ok=True)

    def _filled(self) -> Filled:
        blocks, overflow = [list[Figures]() for _ in self.parts], Overflow()
        for number, cell in self._cells(written=True):
            facts = self.written[name_of(number, cell.box)]
            blocks[number] += [Figures(**each) for each in facts["figures"]]
            overflow += Overflow(**facts["overflow"])
        figures = [replace(each, notes=[*left_out_notes(each.unmeasured), *each.notes]) for each in map(merged, blocks)]
        return Filled(figures, overflow)
