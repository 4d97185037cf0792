"""Python modules that lie beside the config that names them."""

import re
import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from costa.class_specs import leaves

PYTHON = "python:"


def find_modules_beside(folder: Path, config: dict) -> None:
    """The folder goes last on the path, and only for a module that the config names, so nothing else in it runs."""
    paths = [str(value) for key, value in leaves(config) if key == "class_path" or str(value).startswith(PYTHON)]
    names = {re.split("[.:]", path.removeprefix(PYTHON))[0] for path in paths}
    place = str(folder.resolve())
    if any(name and PathFinder.find_spec(name, [place]) and not find_spec(name) for name in names):
        sys.path.append(place)
