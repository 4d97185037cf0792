"""Downloads that continue where they stopped, also in a later run, and never splice two versions of a file.

The archives reach many gigabytes. torch.hub's download starts again from nothing, and the hub's client resumes without
asking whether the file has changed.
"""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from tqdm import tqdm

from costa.errors import CostaError

# Seconds to wait after each attempt that gets no further than the ones before it.
PAUSES = (1, 2, 4, 8)
TIMEOUT = 30


class _Interrupted(Exception):
    """A failure of the network, which another attempt may get past."""


def download(url: str, path: Path) -> None:
    """Save `url` as `path`, which appears only when whole. Until then the bytes gather in `path`.part."""
    if not url.startswith(("http://", "https://")):
        raise CostaError(f"{url} is not an http or https address; `costa data prepare` takes local files")
    part, version = Path(f"{path}.part"), Path(f"{path}.version")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        part.touch()
        _persist(url, part, version)
        part.replace(path)
        version.unlink(missing_ok=True)
    except OSError as error:
        raise CostaError(
            f"cannot write {part}: {error.strerror or error}; fix that and run the command again to resume"
        ) from error


def _persist(url: str, part: Path, version: Path) -> None:
    furthest, pauses = part.stat().st_size, list(PAUSES)
    while True:
        try:
            return _attempt(url, part, version)
        except _Interrupted as error:
            if part.stat().st_size > furthest:
                furthest, pauses = part.stat().st_size, list(PAUSES)
            elif pauses:
                time.sleep(pauses.pop(0))
            else:
                raise CostaError(f"cannot download {url}: {error}; run the command again to resume") from error


def _attempt(url: str, part: Path, version: Path) -> None:
    start = part.stat().st_size
    headers = {"User-Agent": "costa"}
    if start:
        headers["Range"] = f"bytes={start}-"
        # If the file has changed since, this makes the server send all of it, so two are never spliced.
        if version.exists() and (tag := version.read_text(encoding="latin-1")):
            headers["If-Range"] = tag
    with _network():
        response = _open(url, headers)
    with response:
        sent = response.headers
        if response.status == HTTPStatus.OK:
            start, total = 0, response.length
            part.write_bytes(b"")
            version.write_text(sent.get("ETag") or sent.get("Last-Modified") or "", encoding="latin-1")
        elif span := re.fullmatch(rf"bytes {start}-\d+/(\d+)", sent.get("Content-Range", "")):
            total = int(span[1])
        else:
            part.write_bytes(b"")
            raise _Interrupted("the server sent the wrong part of the file")
        _receive(response, part, start, total)
    if total is not None and part.stat().st_size != total:
        raise _Interrupted(f"the connection dropped after {part.stat().st_size} of {total} bytes")


def _open(url: str, headers: dict[str, str]) -> HTTPResponse:
    try:
        return urlopen(Request(url, headers=headers), timeout=TIMEOUT)
    except HTTPError as error:
        error.close()
        if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE and "Range" in headers:
            return _open(url, {"User-Agent": headers["User-Agent"]})
        if error.code >= 500 or error.code == HTTPStatus.TOO_MANY_REQUESTS:
            raise
        raise CostaError(f"cannot download {url}: {error}; pass a mirror with --url") from error
    except ValueError as error:
        raise CostaError(f"cannot download {url}: {error}") from error


def _receive(response: HTTPResponse, part: Path, start: int, total: int | None) -> None:
    progress = tqdm(desc=part.stem, initial=start, total=total, unit="B", unit_scale=True, disable=None)
    with progress, part.open("ab") as file:
        while True:
            with _network():
                chunk = response.read1(1 << 20)
            if not chunk:
                return
            file.write(chunk)
            progress.update(len(chunk))


@contextmanager
def _network() -> Iterator[None]:
    """Tell the network's OSErrors, which are retried, from the disk's, which are not."""
    try:
        yield
    except (OSError, HTTPException) as error:
        raise _Interrupted(getattr(error, "reason", error)) from error
