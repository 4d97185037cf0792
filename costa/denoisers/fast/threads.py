"""Sharing a compiled kernel's tasks among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def in_threads(work: Callable[[int, int, int], None], tasks: int, threads: int) -> None:
    """Calls work(thread, first task, end of its tasks) once in each thread."""

    def share(thread: int) -> None:
        work(thread, tasks * thread // threads, tasks * (thread + 1) // threads)

    if threads == 1:
        share(0)
        return
    # A pool per call survives fork, which a shared one does not.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(share, range(1, threads))
        share(0)
        list(others)
