"""Work that may run in this process or on a worker. Each is called with the method of the process that runs it."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from costa.errors import CostaError

if TYPE_CHECKING:
    from costa.restoration.method import Method

# Gives a step's result, or raises what it raised. It is called once, before the next is asked for.
Outcome = Callable[[], Any]


class SchedulerLost(CostaError):
    """No further step can run."""


class Step(NamedTuple):
    key: Hashable
    work: Callable[["Method"], Any]
    after: tuple[Hashable, ...] = ()  # the keys of earlier steps


# Gives the key and the outcome of each step, as they finish. It takes only a few steps ahead.
Runner = Callable[[Iterable[Step]], Iterator[tuple[Any, Outcome]]]
