"""The lines that a result keeps of how it was made."""

import shlex
from pathlib import Path

from costa import __version__
from costa.images.formats.kernel_files import file_of
from costa.restoration.files.options import Options
from costa.restoration.files.records import Record
from costa.restoration.files.sinks.unfinished import file_digest

# They do not change the pixels.
_UNRECORDED = {"report", "overwrite", "skip_existing", "save_kernel", "device", "workers", "scheduler"}
_UNRECORDED |= {"residual", "uncertainty"}
_FILES = ("kernel", "mask", "weights", "anchor", "denoiser", "maps")
_PLAIN = str.maketrans({"×": "x", "µ": "u", "±": "+-"})


def _without_folders(text: str) -> str:
    """A file travels, and its maker's folders are nobody's business."""
    kind, colon, _ = text.partition(":")
    name = Path(text).name
    return f"{kind}:{name}" if colon and kind in ("stars", "beads") and name != text else name


def _digest(specs: list[str]) -> str:
    """A shell comment that tells files of one name apart, and with them their DICOM series."""
    sums = [file_digest(path)[:12] for path in filter(None, map(file_of, specs))]
    return f"  # sha256 {' '.join(sums)}" if sums else ""


def provenance(options: Options, record: Record) -> str:
    """The version and the flags that are not at their defaults, as for every file of a run; then what was found."""
    words, files = ["restore"], []
    for flag, *values in options.flags():
        if (name := flag[2:].replace("-", "_")) not in _UNRECORDED:
            files += values * (name in _FILES)
            words += [flag, *(map(_without_folders, values) if name in _FILES else values)]
    figures = record.figures
    chosen = [f"{name}={value}" for name, value in figures.settings.items() if isinstance(value, str)]
    chosen += [f"noise={figures.noise:.4g}", f"iterations={figures.iterations}"]
    found = "; ".join([" ".join(chosen), *record.kernel_corrections]).translate(_PLAIN)
    return f"Restored with costa {__version__}: {shlex.join(words)}{_digest(files)}\n{found}"
