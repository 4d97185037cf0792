"""The two ends that a format works on. Each has a path, for a library that opens it itself, and a file on request."""

import gzip
import stat
import zlib
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, cast

_HEAD_BYTES = 1024


def open_input(path: Path) -> BinaryIO:
    """Raises `OSError` for a named pipe, whose opening would wait for a writer for ever."""
    mode = Path(path).stat().st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        raise OSError(0, "it is a pipe or a device, not a file")
    return Path(path).open("rb")


class Input(ExitStack):
    """What a format enters into it stays open while its images are read. gzip is undone."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = Path(path)

    @cached_property
    def _stored(self) -> BinaryIO:
        return self.enter_context(open_input(self.path))

    @cached_property
    def gzipped(self) -> bool:
        start = self._stored.read(3)
        self._stored.seek(0)
        return start == bytes([0x1F, 0x8B, zlib.DEFLATED])

    @cached_property
    def file(self) -> BinaryIO:
        return cast(BinaryIO, gzip.GzipFile(fileobj=self._stored)) if self.gzipped else self._stored

    @cached_property
    def head(self) -> bytes:
        head = self.file.read(_HEAD_BYTES)
        self.file.seek(0)
        return head


class Output(ExitStack):
    """`path` is hidden, and is called `name` once it is whole. `provenance` says what made it, if anything does."""

    def __init__(self, path: Path, name: str, provenance: str = "") -> None:
        super().__init__()
        self.path, self.name, self.provenance = path, name, provenance

    @cached_property
    def file(self) -> BinaryIO:
        """Open for reading too, unless the name asks for gzip."""
        file = self.enter_context(self.path.open("w+b"))
        if not self.name.lower().endswith(".gz"):
            return file
        return cast(BinaryIO, self.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0)))
