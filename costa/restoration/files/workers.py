"""Dask's workers: some that are started on this machine, or those of a scheduler that runs already."""

import logging
import sys
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import torch

from costa.allocator import KEEPING, keep_freed_memory
from costa.errors import CostaError, first_line
from costa.images.formats.extras import require
from costa.restoration.files.job import load_method
from costa.restoration.files.options import Options
from costa.restoration.method import Method
from costa.restoration.result import Restoration
from costa.restoration.steps import Outcome, SchedulerLost, Step

LOOPBACK = "127.0.0.1"
# Steps that wait for each worker, so that none is idle while the next are sent.
AHEAD = 3
CONNECT_SECONDS = 10


def device_of(worker: object, gpus: int) -> str | None:
    """Local workers are named by their numbers, and take the GPUs in turn. Any other takes the first that it sees."""
    return f"cuda:{worker % gpus}" if isinstance(worker, int) and gpus else None


@lru_cache(1)
def _method_of_worker(options: Options, run: str) -> Method:
    """Loaded once for each run, since a file of weights may change between two."""
    keep_freed_memory()
    name = require("dask").get_worker().name
    return load_method(options, options.device or device_of(name, torch.cuda.device_count()))


class _Task:
    """Dask would look into a `partial` for further tasks."""

    def __init__(self, work: Callable[[Method], Any], options: Options, run: str) -> None:
        self.work, self.options, self.run = work, options, run

    def __call__(self, *_: object) -> Any:
        result = self.work(_method_of_worker(self.options, self.run))
        if not isinstance(result, Restoration):
            return result
        tensors: dict[str, Any] = {name: v.cpu() for name, v in vars(result).items() if isinstance(v, torch.Tensor)}
        return replace(result, **tensors)


def for_anywhere(options: Options) -> Options:
    """A worker has a working directory of its own."""
    changes: dict[str, Any] = {name: v.absolute() for name, v in vars(options).items() if isinstance(v, Path)}
    for name in ("denoiser", "weights", "anchor"):
        if (value := getattr(options, name)) and Path(value).is_file():
            changes[name] = str(Path(value).absolute())
    return replace(options, kernel=options.kernels or None, workers=None, scheduler=None, **changes)


class Workers(ExitStack):
    def __init__(self, options: Options) -> None:
        super().__init__()
        self.dask, self.options, self.run = require("dask"), for_anywhere(options), uuid.uuid4().hex
        # Dask logs a lost connection with tracebacks, though the call that it concerns fails too.
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        try:
            place = options.scheduler or self._local_cluster(options.workers or 1)
            self.client = self.enter_context(self.dask.Client(place, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, RuntimeError) as error:
            self.close()
            what = f"reach the scheduler {options.scheduler}" if options.scheduler else "start the workers"
            raise CostaError(f"cannot {what}: {first_line(error)}") from error
        if not self.client.nthreads():
            print("costa: the scheduler has no workers yet; waiting for them", file=sys.stderr, flush=True)

    def _local_cluster(self, count: int) -> Any:
        import dask.config

        threads = max(torch.get_num_threads() // count, 1)
        environment = {f"{library}_NUM_THREADS": threads for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")}
        self.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": environment | KEEPING}))
        # Both its profiler and its monitor of the interpreter's lock wake up all the time.
        quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.system-monitor.gil.enabled": False}
        self.enter_context(dask.config.set(quiet))
        cluster = self.dask.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},  # of its health checks, which cannot be shut off
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        return self.enter_context(cluster)

    def _submit(self, work: Callable[[Method], Any], after: Iterable[Any] = (), priority: int = 0) -> Any:
        task, key = _Task(work, self.options, self.run), f"costa-{uuid.uuid4().hex}"
        return self.client.submit(task, *after, key=key, pure=False, priority=priority)

    def _room(self) -> int:
        return AHEAD * max(sum(self.client.nthreads().values()), 1)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except self.dask.KilledWorker as error:
            raise CostaError("each worker that took it died; if they ran out of memory, lower --block") from error
        except Exception as error:
            lost = isinstance(error, self.dask.CancelledError | self.dask.core.CommClosedError)
            if not lost and self.client.status == "running":
                raise
            raise SchedulerLost("the scheduler was lost; --skip-existing goes on from here") from error

    def _result(self, future: Any) -> Any:
        with self._connected():
            return future.result()

    def __call__(self, steps: Iterable[Step]) -> Iterator[tuple[Any, Outcome]]:
        with self._connected():
            yield from self._run(steps)

    def _run(self, steps: Iterable[Step]) -> Iterator[tuple[Any, Outcome]]:
        running: dict[Hashable, Any] = {}
        keys, free, finishing = dict[str, Hashable](), set[Hashable](), self.dask.as_completed(loop=self.client.loop)

        def finished() -> tuple[Any, Outcome]:
            future = next(finishing)
            del running[key := keys.pop(future.key)]
            free.discard(key)
            return key, partial(self._result, future)

        room = self._room()
        for step in steps:
            after = [running[key] for key in step.after if key in running]
            running[step.key] = future = self._submit(step.work, after, priority=bool(step.after))
            keys[future.key] = step.key
            finishing.add(future)
            if not after:  # one that waits for others keeps no worker busy
                free.add(step.key)
            while len(free) >= room:
                yield finished()
                room = self._room()
        while running:
            yield finished()
