"""Results as CSV, Markdown and LaTeX."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from costa.atomic import write_text

FORMAT_VERSION = 1


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a name such as =1+1.png as a formula. An apostrophe tells it not to."""
    return f"'{cell}" if isinstance(cell, str | Path) and str(cell).lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(rows: Iterable[Mapping[str, Any]], path: Path) -> None:
    versioned = [
        {_as_text(name): _as_text(cell) for name, cell in row.items()} | {"format_version": FORMAT_VERSION}
        for row in rows
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(versioned[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(versioned)
    write_text(path, text.getvalue())


def write_curves(curves: Mapping[str, np.ndarray], path: Path) -> None:
    steps = enumerate(zip(*curves.values(), strict=True), start=1)
    write_csv(({"iteration": k, **dict(zip(curves, values, strict=True))} for k, values in steps), path)
