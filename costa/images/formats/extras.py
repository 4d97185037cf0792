"""The packages that some formats need, and that are not installed by default."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from costa.errors import CostaError

_MODULES = {
    "czi": "pylibCZIrw.czi",
    "dask": "distributed",
    "dicom": "pydicom",
    "fits": "astropy.io.fits",
    "heic": "pillow_heif",
    "ismrmrd": "ismrmrd",
    "lif": "liffile",
    "nd2": "nd2",
    "nifti": "nibabel",
    "nufft": "finufft",
    "raw": "rawpy",
    "zarr": "zarr",
}


def missing(extra: str | None) -> str | None:
    """What to do, if the extra is not installed."""
    if extra is None or find_spec(package := _MODULES[extra].partition(".")[0]):
        return None
    return f"{extra.upper()} needs costa's extra '{extra}': pip install {package.replace('_', '-')}"


def require(extra: str) -> ModuleType:
    if advice := missing(extra):
        raise CostaError(advice)
    return import_module(_MODULES[extra])
