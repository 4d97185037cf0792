"""The known data sets, as their manifests describe them."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Literal

import yaml

from costa.errors import CostaError

MANIFESTS = Path(__file__).with_name("manifests")


@dataclass(frozen=True)
class DataSet:
    name: str
    role: Literal["training", "validation", "test", "kernels"]
    count: int
    """How many published files it has."""
    url: str = ""
    """An archive that holds it."""
    by_hand: str = ""
    """What to do when there is no such archive."""
    folder: str = ""
    """A pattern for the folder that holds it in its published layout."""
    skip: str = ""
    """A pattern for what is published beside it: other splits and degraded copies."""
    terms: str = ""
    """What its makers allow, which a model card repeats."""
    checksums: dict[str, str] = field(default_factory=dict)
    """SHA-256 by file name. Empty if we had no copy to compute them from."""

    def select(self, paths: Iterable[str]) -> list[str]:
        """Those of the relative POSIX `paths` that belong to this set, judging by layout alone."""
        kept = [path for path in paths if not (self.skip and re.search(self.skip, path, re.IGNORECASE))]
        folder = re.compile(f"(^|/){self.folder or re.escape(self.name)}/", re.IGNORECASE)
        published = [path for path in kept if folder.search(path)]
        if published and self.folder and self.checksums:
            # Folders do not settle the Berkeley splits: val/ holds CBSD68 as well as BSD32.
            stems = {PurePosixPath(name).stem for name in self.checksums}
            return [path for path in published if PurePosixPath(path).stem in stems]
        return published or kept


@cache
def known_sets() -> dict[str, DataSet]:
    entries = yaml.safe_load((MANIFESTS / "sets.yaml").read_text(encoding="utf-8"))
    return {name: DataSet(name, checksums=_checksums(name), **entry) for name, entry in entries.items()}


def find_set(name: str) -> DataSet | None:
    """The known set of that name, whatever its capitals and hyphens."""
    wanted = name.replace("-", "").lower()
    return next((known for known in known_sets().values() if known.name.lower() == wanted), None)


def get_set(name: str) -> DataSet:
    if dataset := find_set(name):
        return dataset
    raise CostaError(f"unknown data set {name!r}; choose from {', '.join(known_sets())}")


def _checksums(name: str) -> dict[str, str]:
    path = MANIFESTS / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
