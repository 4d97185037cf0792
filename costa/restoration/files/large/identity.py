"""All that decides the pixels of a large result, so that a job goes on only as it began."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from costa import __version__
from costa.operators.kernels.kernel import Kernel
from costa.restoration.files.large.reader import Reader
from costa.restoration.files.large.unfinished import digest
from costa.restoration.files.options import Options
from costa.restoration.files.pieces import Piece
from costa.restoration.files.restoring import spread_over

_FLAGS = ("scale", "noise", "solver", "iterations", "sampling", "spacing", "dtype", "block")


def _file_or_name(value: str | None) -> str | None:
    return digest(Path(value).read_bytes()) if value and Path(value).is_file() else value


def _input(source: Path, reader: Reader, pieces: Sequence[Piece]) -> str:
    """A store has too many files to ask each for its date, so it is known by its samples."""
    marks: list[object] = [len(pieces), len(pieces[0].planes), reader.regions.size, str(reader.regions.dtype)]
    marks += [source.stat().st_size, source.stat().st_mtime_ns] if source.is_file() else []
    for number in spread_over(range(len(pieces))):
        marks.append((sample := reader.sample(pieces[number])) and digest(sample.y.numpy().tobytes()))
    return digest(repr(marks).encode())


def identity(
    source: Path, reader: Reader, pieces: Sequence[Piece], kernels: Sequence[Kernel], options: Options
) -> dict[str, Any]:
    """The kernels count by their taps, rounded so that another processor gives the same."""
    taps = [(kernel.taps / kernel.taps.max()).half().numpy().tobytes() for kernel in dict.fromkeys(kernels)]
    return {
        **{f"--{name}": getattr(options, name) for name in _FLAGS},
        **{f"the {name}": _file_or_name(getattr(options, name)) for name in ("denoiser", "weights", "anchor")},
        "the kernel": digest(*taps),
        "the input": _input(source, reader, pieces),
        "costa's version": __version__,
    }
