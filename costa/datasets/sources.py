"""Read a folder, a zip or a tar in the same way, without unpacking it."""

import lzma
import os
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath

from costa.errors import CostaError

Files = dict[str, Callable[[], bytes]]

# Files are read whole, so an archive must not be able to inflate one without bound.
LARGEST_FILE = 1 << 30
# zipfile raises RuntimeError for passwords and for compression that it does not know.
_DAMAGE = (OSError, EOFError, RuntimeError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


class BadSource(CostaError):
    """The source is at fault, not the place that it is being copied to."""


@contextmanager
def open_source(source: Path) -> Iterator[Files]:
    """Yield a reader for each file, by relative POSIX path. Hidden files and archived links are left out.

    Archives keep their own order, because a compressed tar is slow to read in any other.
    """
    with ExitStack() as stack:
        with _reading(source):
            files = _folder(source) if source.is_dir() else _archive(source, stack)
        yield {
            name: _reading(f"{name} in {source}")(read)
            for name, read in files.items()
            if not any(part.startswith(".") for part in PurePosixPath(name).parts)
        }


def _folder(source: Path) -> Files:
    # The folder's own name may be all that tells DIV2K_valid_HR from DIV2K_train_HR.
    top = PurePosixPath(source.resolve().name.lstrip("."))
    paths = [Path(base, name) for base, _, names in os.walk(source) for name in names]
    return {str(top / p.relative_to(source).as_posix()): p.read_bytes for p in sorted(paths) if p.is_file()}


def _archive(source: Path, stack: ExitStack) -> Files:
    files: Files = {}
    # Tar comes first: one that ends with a zip member would pass for a zip.
    if tarfile.is_tarfile(source):
        tar = stack.enter_context(tarfile.TarFile.open(source))
        for member in filter(tarfile.TarInfo.isfile, tar):
            files[_safe_name(source, member.name)] = partial(_from_tar, tar, member)
    elif zipfile.is_zipfile(source):
        archive = stack.enter_context(zipfile.ZipFile(source))
        for entry in archive.infolist():
            if not entry.is_dir() and not stat.S_ISLNK(entry.external_attr >> 16):
                files[_safe_name(source, entry.filename)] = partial(_from_zip, archive, entry)
    elif source.suffix.lower() == ".rar":
        raise BadSource(f"{source} is a RAR archive; unpack it with `unrar x` and give the folder")
    else:
        raise BadSource(f"{source} is not a folder or a whole zip or tar archive")
    return files


def _safe_name(source: Path, name: str) -> str:
    # Windows rules are the stricter: they know drives and both kinds of slash.
    path = PureWindowsPath(name)
    if path.anchor or ".." in path.parts or ":" in path.name:
        raise BadSource(f"{source} is unsafe: {name!r} points outside the archive")
    return path.as_posix()


def _from_tar(tar: tarfile.TarFile, member: tarfile.TarInfo) -> bytes:
    _refuse_huge(member.name, member.size)
    stream = tar.extractfile(member)
    assert stream is not None
    return stream.read()


def _from_zip(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    _refuse_huge(entry.filename, entry.file_size)
    with archive.open(entry) as stream:
        return stream.read(entry.file_size)


def _refuse_huge(name: str, size: int) -> None:
    if size > LARGEST_FILE:
        raise BadSource(f"{name} would unpack to {size} bytes, too many for an image")


@contextmanager
def _reading(what: object) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise BadSource(f"cannot read {what}: {getattr(error, 'strerror', None) or error}") from error
