"""Writes that leave either the old file or the whole new one."""

import os
import shutil
import signal
import stat
import tempfile
import threading
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from costa.errors import CostaError

# In bytes, on nearly all file systems.
LONGEST_NAME = 255


def refuse_overwrite(path: Path) -> None:
    if path.exists():
        raise CostaError(f"{path} exists; pass --overwrite to replace it")


def check_output(path: Path) -> None:
    """Raise now if no file could be written at `path`. Nothing is left behind, not even a folder."""
    with _naming(path):
        _replaced(path)
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden sibling of `path` to write to, which replaces `path` if the block succeeds."""
    partial = _hidden_sibling(path)
    with _naming(path), _removed_in_the_end(partial):
        path.parent.mkdir(parents=True, exist_ok=True)
        if old := _replaced(path):  # What was private must not be readable in the meantime.
            partial.touch(stat.S_IMODE(old.st_mode) | stat.S_IRUSR | stat.S_IWUSR)
        try:
            yield partial
        except Exception:
            if partial.exists():  # torch, for one, reports a full disk as an error of its own
                _check_room(partial)
            raise
        _check_room(partial)
        move_over(partial, path)


@contextmanager
def scratch_folder(path: Path) -> Iterator[Path]:
    """Yield a hidden folder in which to make `path`. It goes in the end, with all that is left in it."""
    folder = _hidden_sibling(path)
    try:
        with _naming(path):
            folder.mkdir(0o700, parents=True)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def swap_in(new: Path, path: Path) -> None:
    """For a folder. What was at `path` is left beside `new`, for the caller to remove."""
    old = new.with_name("old")
    try:
        if os.path.lexists(path):
            path.rename(old)
        new.rename(path)
    finally:
        if os.path.lexists(old) and not os.path.lexists(path):
            old.rename(path)


def move_over(new: Path, path: Path) -> None:
    """The new file gets the owner and the permissions of the one that it replaces."""
    if old := _replaced(path):
        inherit(new, old)
    new.replace(path)


def beside(path: Path, suffix: str) -> Path:
    """The path with a further suffix. A name that would get too long is cut, and stays unique."""
    name, room = os.fsencode(path.name), LONGEST_NAME - len(suffix)
    if len(name) <= room:
        return path.with_name(path.name + suffix)
    mark = f"~{zlib.crc32(name):08x}"
    return path.with_name(name[: room - len(mark)].decode(errors="ignore") + mark + suffix)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _hidden_sibling(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}.partial")


def _check_room(partial: Path) -> None:
    """Raise unless the file can still grow. One that cannot may have been cut short without a word."""
    with partial.open("r+b", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        file.write(b"\0")
        file.truncate(size)
        os.fsync(file.fileno())


def _replaced(path: Path) -> os.stat_result | None:
    try:
        old = path.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(old.st_mode):
        raise OSError("it is a folder" if stat.S_ISDIR(old.st_mode) else "it is a pipe or a device, not a file")
    return old


def inherit(new: Path, old: os.stat_result) -> None:
    """Only root may give a file away, and some file systems have no owners or modes at all."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(new, owner, group)
    with suppress(OSError):
        new.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CostaError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def _removed_in_the_end(partial: Path) -> Iterator[None]:
    """Also on a signal that would end the process with no `finally`. A handler of the program's own is left alone."""

    def remove() -> None:
        with suppress(OSError):
            partial.unlink()

    def stop(number: int, _: object) -> None:
        remove()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    fatal = [
        number
        for number in (signal.SIGTERM, getattr(signal, "SIGHUP", None))
        if number and signal.getsignal(number) == signal.SIG_DFL
        if threading.current_thread() is threading.main_thread()
    ]
    for number in fatal:
        signal.signal(number, stop)
    try:
        yield
    finally:
        remove()
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
