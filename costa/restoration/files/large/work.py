"""What a worker does for a large file. Each step leaves its result on disk, and may be done twice without harm."""

import json
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from costa.atomic import atomic_path, write_text
from costa.diagnosis.findings import Findings
from costa.diagnosis.inspection import LEFT_OUT
from costa.images.regions.lazy import WritableRegions
from costa.operators.kernels.kernel import Kernel
from costa.restoration.blocks import Span, faded
from costa.restoration.files.large.reader import Box, Reader
from costa.restoration.files.options import Options
from costa.restoration.files.output import ResultStack
from costa.restoration.files.pieces import Piece
from costa.restoration.files.planes import has_data
from costa.restoration.files.records import Record
from costa.restoration.files.restoring import posed, restored
from costa.restoration.method import Method
from costa.restoration.pipeline import survey
from costa.restoration.result import Restoration

Figures = dict[str, Any]


def merged(parts: Sequence[Figures]) -> Figures:
    """The figures of blocks as those of their piece: of the worst, but for the counts and the mean share."""
    solved = [part for part in parts if part["iterations"]] or parts[:1]
    tiles, unmeasured = sum(part["tiles"] for part in solved), Counter[str]()
    for part in solved:
        unmeasured.update(part.get("unmeasured", {}))
    return max(solved, key=lambda part: part["noise"]) | {
        **{key: max(part[key] for part in solved) for key in ("iterations", "rms_bound")},
        **{key: list(dict.fromkeys(line for part in solved for line in part[key])) for key in ("notes", "warnings")},
        "black_box_share": sum(part["tiles"] * part["black_box_share"] for part in solved) / max(tiles, 1),
        "tiles": tiles,
        "unmeasured": dict(unmeasured),
    }


@dataclass(frozen=True, eq=False)
class Source:
    """A piece, and all that it takes to restore a part of it."""

    reader: Reader
    piece: Piece
    kernel: Kernel
    options: Options
    shared: Findings | None

    def survey(self, method: Method) -> Findings | None:
        """What its blocks are to share."""
        sample = self.reader.sample(self.piece)
        found = sample and survey(posed(sample, self.kernel, self.options), method, self.shared)
        return replace(found, same_scene=True) if found else self.shared

    def solve(self, box: Box, block: tuple[Span, ...], file: Path, method: Method) -> None:
        """Leaves what the block adds to the whole in `file`, and its figures beside it."""
        if file.exists():
            return
        m, record = self.reader.measurement(self.reader.read(self.piece, box)), Record()
        blur, uncut = posed(m, self.kernel, self.options).operator, replace(method, keep_p=False, block=sys.maxsize)
        result = restored(m, self.kernel, self.options, uncut, self.shared) if has_data(m) else None
        x = torch.zeros(1, 1, *(a.scale * n for a, n in zip(blur.reach, m.y.shape[2:], strict=True)))
        record.add(result and replace(result, notes=[line for line in result.notes if not line.startswith(LEFT_OUT)]))
        write_text(file.with_suffix(".json"), json.dumps(record.planes[0] | {"settings": record.settings}))
        part = faded(x if result is None else result.x, block, blur.reach)[1]
        with atomic_path(file) as partial, partial.open("wb") as stream:
            np.save(stream, part.reshape(-1, *part.shape[-2:]).numpy())


def _overlap(own: Box, other: Box) -> tuple[slice, ...]:
    """Within `own`."""
    return tuple(
        slice(max(b.start - a.start, 0), min(b.stop, a.stop) - a.start) for a, b in zip(own, other, strict=True)
    )


def write_cell(
    source: Source, box: Box, parts: Sequence[tuple[Path, Box]], target: WritableRegions, output: Path, _: Method
) -> dict[str, Any]:
    """Adds up its blocks. Returns what was clipped, and the figures of those blocks that begin in it."""
    scale = int(source.options.scale)
    place = box[0], slice(scale * box[1].start, scale * box[1].stop), slice(scale * box[2].start, scale * box[2].stop)
    x, figures, own = np.zeros([part.stop - part.start for part in place], np.float32), [], []
    for file, share in parts:
        x[_overlap(place, share)] += np.load(file, mmap_mode="r")[_overlap(share, place)]
        figures.append(json.loads(file.with_suffix(".json").read_text(encoding="utf-8")))
        own += figures[-1:] * all(mine.start >= cell.start for mine, cell in zip(share, place, strict=True))
    planes, piece = source.reader.planes_of(source.reader.read(source.piece, box))
    results, none = ResultStack(planes, source.options, output), torch.zeros(0)
    image = torch.from_numpy(x)[None, None] if piece.is_volume else torch.from_numpy(x)[None]
    results.store(piece, Restoration(image, none, none, none, none, none, none, 0, merged(figures)["settings"]))
    samples = np.stack([frame.samples[..., 0] for frame in results.stack.frames])
    target.write(source.piece.planes[box[0]], place[1], place[2], samples)
    harm = {name: getattr(results, name) for name in ("clipped", "spilled", "lost_share")}
    return {"figures": merged(own) if own else None, **harm}
