"""Download a data set's archive and prepare the set from it."""

import hashlib
import re
from pathlib import Path

from costa.datasets.catalogue import DataSet
from costa.datasets.download import download
from costa.datasets.prepare import prepare
from costa.datasets.sources import BadSource
from costa.errors import CostaError

DOWNLOADS = "downloads"


def fetch(dataset: DataSet, root: Path, overwrite: bool = False, url: str | None = None) -> int:
    """Make `root`/NAME and return its number of files. The archive is kept, as several sets may share it."""
    url = url or dataset.url
    if not url:
        raise CostaError(
            f"{dataset.name} must be fetched by hand: {dataset.by_hand}, "
            f"then run `costa data prepare {dataset.name} PATH`"
        )
    archive = root / DOWNLOADS / _file_name(url)
    if not archive.exists():
        download(url, archive)
    try:
        return prepare(dataset, archive, root, overwrite)
    except BadSource as error:
        # Set aside, not deleted: it may have taken hours, and be wrong in just one file.
        rejected = archive.replace(f"{archive}.rejected")
        raise CostaError(f"{error}. The download is now {rejected}; fetch again for a new one") from error


def _file_name(url: str) -> str:
    """The hash keeps a mirror's bytes from being appended to those of another address."""
    name = re.sub(r"[^\w.-]", "_", url.split("?")[0].rsplit("/", 1)[-1])[-60:]
    return f"{hashlib.sha256(url.encode()).hexdigest()[:8]}-{name}"
