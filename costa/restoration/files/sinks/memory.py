"""A result that is held in memory, and written when it is whole."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from costa.images.stack import Stack
from costa.restoration.figures import Figures
from costa.restoration.files.encoding import Overflow
from costa.restoration.files.sinks.unfinished import discard_unfinished
from costa.restoration.files.source import Filled, Part, Problem
from costa.restoration.method import Method
from costa.restoration.progress import with_progress
from costa.restoration.result import Restoration
from costa.restoration.solving.restorers import keeps_flux
from costa.restoration.steps import Step


def _as_planes(result: Restoration | None) -> tuple[np.ndarray | None, Figures]:
    if result is None:
        return None, Figures()
    x = result.x[0].cpu().numpy()
    return x.reshape(len(x), -1, *x.shape[-2:]), result.figures()


def _solved(problem: Problem, method: Method) -> tuple[np.ndarray | None, Figures]:
    return _as_planes(problem.solve(replace(method, keep_p=False)))


@dataclass(frozen=True)
class MemorySink:
    output: Path
    stack: Stack  # of the result, to be filled
    write: Callable[[str], list[str]]  # takes the provenance
    noun: str = "planes"

    folder = None

    def __enter__(self) -> Self:
        discard_unfinished(self.output)
        return self

    def __exit__(self, *raised: object) -> None:
        pass

    def fill(self, parts: Sequence[Part], method: Method, solved: Mapping[int, Restoration | None]) -> Filled:
        places, figures, overflow = self.stack.planes, [Figures()] * len(parts), Overflow()

        def store(number: int, x: np.ndarray | None, found: Figures) -> Overflow:
            figures[number] = found
            frames = [self.stack.frames[places[plane][0]] for plane in parts[number].planes]
            return parts[number].store(None, x, keeps_flux(found.restorer), frames)

        for number, result in solved.items():
            overflow += store(number, *_as_planes(result))
        left = [number for number in range(len(parts)) if number not in solved]
        if len(left) == 1:  # Workers take whole parts, or else the blocks of the only one.
            return Filled(figures, overflow + store(left[0], *_solved(parts[left[0]].read(None), method)))
        steps = (Step(number, partial(_solved, parts[number].read(None))) for number in left)
        for number, outcome in with_progress(method.run(steps), len(left), self.noun):
            overflow += store(number, *outcome())
        return Filled(figures, overflow)

    def finish(self, provenance: str, method: Method) -> list[str]:
        return self.write(provenance)
