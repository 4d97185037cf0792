"""The folder in which a large result grows. Only a whole result leaves it, so none is ever taken for finished."""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

from costa.atomic import write_text
from costa.errors import CostaError
from costa.images.folders import UNFINISHED

FORMAT_VERSION = 1


def _job_file(output: Path) -> Path:
    return output.with_name(output.name + UNFINISHED) / "job.json"


def is_unfinished(output: Path) -> bool:
    return _job_file(output).is_file()


def discard_unfinished(output: Path) -> None:
    if is_unfinished(output):
        shutil.rmtree(_job_file(output).parent)


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


class Unfinished:
    def __init__(self, output: Path, settings: dict[str, Any], resume: bool) -> None:
        """Without `resume`, an earlier job is thrown away."""
        self.job, settings = _job_file(output.absolute()), json.loads(json.dumps(settings, default=str))
        if resume and self.job.is_file():
            self._check(settings)
        elif self.job.is_file():
            discard_unfinished(output)
        elif self.job.parent.exists() and any(not path.name.startswith(".") for path in self.job.parent.iterdir()):
            raise CostaError(f"{self.job.parent} is in the way, and holds no job of costa's: move or delete it")
        write_text(self.job, json.dumps({"format_version": FORMAT_VERSION, "settings": settings}, indent=1))
        # A worker that outlives a job with other settings then cannot write into this one.
        self.folder = self.job.with_name(digest(json.dumps(settings, sort_keys=True).encode()))
        self.blocks, self._log = self.folder / "blocks", self.folder / "written.jsonl"
        self.blocks.mkdir(parents=True, exist_ok=True)

    def _check(self, settings: dict[str, Any]) -> None:
        anew = "pass --overwrite to start anew"
        try:
            job = json.loads(self.job.read_text(encoding="utf-8"))
            version, old = job["format_version"], dict(job["settings"])
        except (ValueError, KeyError, TypeError) as error:
            raise CostaError(f"{self.job} is damaged: {anew}") from error
        if version > FORMAT_VERSION:
            raise CostaError(f"{self.job.parent} was begun by a newer costa: upgrade, or {anew}")
        if changed := [name for name in settings | old if old.get(name) != settings.get(name)]:
            told = [f"{name} was {old.get(name)}" if name.startswith("-") else f"{name} differs" for name in changed]
            raise CostaError(f"the settings have changed since {self.job.parent} was begun ({'; '.join(told)}): {anew}")

    def written(self, result: Path) -> dict[str, dict[str, Any]]:
        """The cells that are in `result`. A line that a kill cut short counts for nothing."""
        if not result.exists():
            self._log.unlink(missing_ok=True)
        cells = {}
        for line in self._log.read_text(encoding="utf-8").splitlines() if self._log.exists() else ():
            try:
                cells.update(json.loads(line))
            except ValueError:
                continue
        return cells

    def note(self, cell: str, facts: dict[str, Any]) -> None:
        with self._log.open("a", encoding="utf-8") as log:
            log.write("\n" + json.dumps({cell: facts}))

    def has_progress(self) -> bool:
        return self._log.exists() or any(self.blocks.glob("*.npy"))

    def remove(self) -> None:
        """The job's file goes last, so that what a kill leaves is still known to be ours."""
        shutil.rmtree(self.folder, ignore_errors=True)
        shutil.rmtree(self.job.parent, ignore_errors=True)
