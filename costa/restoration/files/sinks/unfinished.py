"""The folder in which a result grows on disk. Only a whole result leaves it, and only one run at a time may enter."""

import hashlib
import json
import shutil
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from costa.atomic import beside, write_text
from costa.errors import CostaError
from costa.images.folders import UNFINISHED
from costa.restoration.files.options import Options

FORMAT_VERSION = 2
_JOB, _LOCK = "job.json", ".lock"


def unfinished_folder(output: Path) -> Path:
    return beside(output, UNFINISHED)


def is_unfinished(output: Path) -> bool:
    return (unfinished_folder(output) / _JOB).is_file()


def discard_unfinished(output: Path) -> None:
    if is_unfinished(output):
        (earlier := Unfinished(output, {}, resume=False)).open()
        earlier.close(keep=False)


def digest(*parts: bytes | np.ndarray) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part if isinstance(part, bytes) else np.ascontiguousarray(part).data)
    return hashed.hexdigest()[:16]


@lru_cache
def _read_once(path: Path, changed: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def file_digest(path: Path) -> str:
    return _read_once(path.absolute(), path.stat().st_ctime_ns)


def network_settings(options: Options) -> dict[str, str | None]:
    """A file counts by its content."""
    named = {f"the {name}": getattr(options, name) for name in ("denoiser", "weights", "anchor")}
    return named | {key: file_digest(Path(value)) for key, value in named.items() if value and Path(value).is_file()}


class Unfinished:
    def __init__(self, output: Path, settings: dict[str, Any], resume: bool) -> None:
        """Without `resume`, an earlier job is thrown away."""
        from filelock import FileLock  # slow to import

        self.output, self.root, self.resume = output, unfinished_folder(output.absolute()), resume
        self.settings, self._lock = json.loads(json.dumps(settings, default=str)), FileLock(self.root / _LOCK)
        # A worker that outlives a job with other settings cannot write into this one.
        self.folder = self.root / digest(json.dumps(self.settings, sort_keys=True).encode())
        self.blocks, self._log = self.folder / "blocks", self.folder / "written.jsonl"

    def open(self) -> None:
        # What is to replace a private file must not be readable in the meantime.
        self.root.mkdir(0o700 if self.output.exists() else 0o777, parents=True, exist_ok=True)
        if not is_unfinished(self.output) and any(not path.name.startswith(".") for path in self.root.iterdir()):
            raise CostaError(f"{self.root} is in the way, and holds no job of costa's: move or delete it")
        try:
            self._lock.acquire(blocking=False)
        except TimeoutError as error:
            raise CostaError(f"another run is writing {self.output}: wait for it, or stop it") from error
        try:
            if self.resume and is_unfinished(self.output):
                self._check()
            else:
                self._empty()
            write_text(self.root / _JOB, json.dumps({"format_version": FORMAT_VERSION, "settings": self.settings}))
            self.blocks.mkdir(parents=True, exist_ok=True)
        except BaseException:
            self._lock.release()
            raise

    def close(self, keep: bool) -> None:
        """The job's file goes last, so that what a kill leaves is still known to be ours."""
        if not keep:
            self._empty()
            shutil.rmtree(self.root, ignore_errors=True)
        self._lock.release()

    def _empty(self) -> None:
        for folder in filter(Path.is_dir, self.root.iterdir()):
            shutil.rmtree(folder, ignore_errors=True)

    def _check(self) -> None:
        anew = "pass --overwrite to start anew"
        try:
            job = json.loads((self.root / _JOB).read_text(encoding="utf-8"))
            version, old = job["format_version"], dict(job["settings"])
        except (ValueError, KeyError, TypeError) as error:
            raise CostaError(f"{self.root / _JOB} is damaged: {anew}") from error
        if version != FORMAT_VERSION:
            raise CostaError(f"{self.root} was begun by another version of costa: finish it with that, or {anew}")
        if changed := [name for name in self.settings | old if old.get(name) != self.settings.get(name)]:
            told = [f"{name} was {old.get(name)}" if name.startswith("-") else f"{name} differs" for name in changed]
            raise CostaError(f"the settings have changed since {self.root} was begun ({'; '.join(told)}): {anew}")

    def written(self) -> dict[str, dict[str, Any]]:
        """The cells that the log says were written. A line that a kill cut short counts for nothing."""
        cells = {}
        for line in self._log.read_bytes().splitlines() if self._log.exists() else ():
            with suppress(ValueError):
                cells.update(json.loads(line))
        return cells

    def note(self, cell: str, facts: dict[str, Any]) -> None:
        with self._log.open("a", encoding="utf-8") as log:
            log.write("\n" + json.dumps({cell: facts}))

    def has_cells(self) -> bool:
        return self._log.exists()
