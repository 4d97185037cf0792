"""The lines that a result keeps of how it was made."""

import hashlib
import shlex
from dataclasses import fields
from pathlib import Path

from costa import __version__
from costa.images.formats.kernel_files import file_of
from costa.restoration.files.options import Options
from costa.restoration.files.records import Record

# They do not change the pixels.
_UNRECORDED = ("report", "overwrite", "skip_existing", "save_kernel", "device", "workers", "scheduler")
_FILES = ("kernel", "mask", "weights", "anchor", "denoiser", "maps")
_PLAIN = str.maketrans({"×": "x", "µ": "u", "±": "+-"})


def _without_folders(text: str) -> str:
    """A file travels, and its maker's folders are nobody's business."""
    kind, colon, _ = text.partition(":")
    name = Path(text).name
    return f"{kind}:{name}" if colon and kind in ("stars", "beads") and name != text else name


def _digest(specs: list[str]) -> str:
    """A shell comment that tells files of one name apart, and with them their DICOM series."""
    sums = []
    for path in filter(None, map(file_of, specs)):
        with path.open("rb") as file:
            sums.append(hashlib.file_digest(file, "sha256").hexdigest()[:12])
    return f"  # sha256 {' '.join(sums)}" if sums else ""


def provenance(options: Options, record: Record) -> str:
    """The version and the flags that are not at their defaults, as for every file of a run; then what was found."""
    words, files = ["restore"], []
    for field in fields(options):
        if field.name in _UNRECORDED or (value := getattr(options, field.name)) == field.default:
            continue
        for each in options.kernels if field.name == "kernel" else [value]:
            text = ",".join(map(str, each)) if isinstance(each, tuple) else str(each)
            words.append(f"--{field.name.replace('_', '-')}")
            files += [text] * (field.name in _FILES)
            words += [] if each is True else [_without_folders(text) if field.name in _FILES else text]
    figures = record.figures
    chosen = [f"{name}={value}" for name, value in figures.settings.items() if isinstance(value, str)]
    chosen += [f"noise={figures.noise:.4g}", f"iterations={figures.iterations}"]
    found = "; ".join([" ".join(chosen), *record.kernel_mends]).translate(_PLAIN)
    return f"Restored with costa {__version__}: {shlex.join(words)}{_digest(files)}\n{found}"
