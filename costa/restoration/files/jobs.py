"""Any number of files, one after another or on workers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from costa.restoration.files.job import FileRestorer
from costa.restoration.files.kernels.given import GivenKernels
from costa.restoration.files.plan import Job
from costa.restoration.method import Method
from costa.restoration.steps import Outcome, Step


def _on_worker(given: GivenKernels, source: Path, output: Path, method: Method) -> dict[str, Any]:
    return FileRestorer(given, method)(source, output)


def _as_named(outcome: Outcome, restorer: FileRestorer, job: Job) -> dict[str, Any]:
    """With the paths that the user gave, where the worker had absolute ones."""
    record = outcome()
    files = {name: value for name, value in restorer.choices.items() if value and Path(value).is_file()}
    return record | restorer.names(*job, bool(record["report"])) | {"settings": record["settings"] | files}


def each_file(restorer: FileRestorer, jobs: Sequence[Job]) -> Iterator[tuple[Path, Outcome]]:
    """Each source, and what gives its record. A worker takes a small file whole, and all share a large one."""
    if not restorer.options.uses_workers:
        yield from ((job[0], partial(restorer, *job)) for job in jobs)
        return
    from costa.restoration.files.workers import Workers

    with Workers(restorer.options) as workers:
        given = replace(restorer.given, options=workers.options)
        large = dict.fromkeys(job for job in jobs if len(jobs) == 1 or restorer.is_large(*job))
        steps = (
            Step(job, partial(_on_worker, given, job[0].absolute(), job[1].absolute()))
            for job in jobs
            if job not in large
        )
        for job, outcome in workers(steps):
            yield job[0], partial(_as_named, outcome, restorer, job)
        together = replace(restorer, method=replace(restorer.method, workers=workers))
        yield from ((job[0], partial(together, *job)) for job in large)
