"""The formats that need a package which is not installed by default."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from costa.errors import CostaError

EXTRA_SUFFIXES = {".fit": "fits", ".fits": "fits", ".fts": "fits", ".heic": "heic", ".heif": "heic", ".hif": "heic"}
_MODULES = {"fits": "astropy.io.fits", "heic": "pillow_heif"}


def missing(extra: str) -> str | None:
    """What to do, if the extra is not installed."""
    package = _MODULES[extra].partition(".")[0]
    if find_spec(package):
        return None
    return f"{extra.upper()} needs costa's extra '{extra}': pip install {package.replace('_', '-')}"


def require(extra: str) -> ModuleType:
    if advice := missing(extra):
        raise CostaError(advice)
    return import_module(_MODULES[extra])
