"""How far a long run has come: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from tqdm.auto import tqdm

SECONDS_BETWEEN_LINES = 30
Item = TypeVar("Item")


def with_progress(items: Sequence[Item], name: str) -> Iterator[Item]:
    start = said = time.monotonic()
    bar = tqdm(items, name, leave=False, disable=None if len(items) > 1 else True)
    for done, item in enumerate(bar):
        if bar.disable and done and (now := time.monotonic()) - said >= SECONDS_BETWEEN_LINES:
            said, left = now, tqdm.format_interval((now - start) * (len(items) - done) / done)
            print(f"costa: {done} of {len(items)} {name} done, about {left} left", file=sys.stderr, flush=True)
        yield item
