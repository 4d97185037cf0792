"""How far a long run has come: a bar on a terminal, and a line now and then in a log, or a window's own bar."""

import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm.auto import tqdm

SECONDS_BETWEEN_LINES = 30
Item = TypeVar("Item")
# It is told what is counted, how many are done and of how many. It may end the run by raising.
WATCHER: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("watcher", default=None)


def with_progress(items: Iterable[Item], total: int, name: str) -> Generator[Item, None, None]:
    start = said = time.monotonic()
    bar = tqdm(items, name, total, leave=False, disable=None if total > 1 else True, delay=1)
    for done, item in enumerate(bar):
        if watcher := WATCHER.get():
            watcher(name, done, total)
        elif bar.disable and done and (now := time.monotonic()) - said >= SECONDS_BETWEEN_LINES:
            said, left = now, tqdm.format_interval((now - start) * (total - done) / done)
            print(f"costa: {done} of {total} {name} done, about {left} left", file=sys.stderr, flush=True)
        yield item


@contextmanager
def counting(total: int, name: str) -> Iterator[Callable[[], object]]:
    """For a loop that lies elsewhere, and calls this as each turn begins."""
    with closing(with_progress(range(total), total, name)) as turns:
        yield turns.__next__
