"""Work that may run in this process or on a worker. Each is called with the method of the process that runs it."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

from costa.restoration.method import Method

# Gives a step's result, or raises what it raised. It is called once, before the next is asked for.
Outcome = Callable[[], Any]


class Step(NamedTuple):
    key: Hashable
    work: Callable[[Method], Any]
    after: tuple[Hashable, ...] = ()  # the keys of earlier steps


class Runner(Protocol):
    def __call__(self, steps: Iterable[Step]) -> Iterator[tuple[Any, Outcome]]:
        """The key and the outcome of each, as they finish. It takes only a few steps ahead."""


def run_here(method: Method, steps: Iterable[Step]) -> Iterator[tuple[Any, Outcome]]:
    return ((step.key, partial(step.work, method)) for step in steps)
