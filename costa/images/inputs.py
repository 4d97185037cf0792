"""Open an input without waiting for it."""

import stat
from pathlib import Path
from typing import BinaryIO


def open_input(path: Path) -> BinaryIO:
    """Raises `OSError` for a named pipe, whose opening would wait for a writer for ever."""
    mode = Path(path).stat().st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        raise OSError(0, "it is a pipe or a device, not a file")
    return Path(path).open("rb")
