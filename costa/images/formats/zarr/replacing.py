"""Puts a new OME-Zarr image in the place of an old one."""

from pathlib import Path

from costa.errors import CostaError
from costa.images.formats.zarr.arrays import is_store


def check_replaceable(path: Path) -> None:
    if path.exists() and not is_store(path):
        raise CostaError(f"cannot write {path}: it is there already, and is no Zarr store")


def put_in_place(made: Path, path: Path) -> None:
    """An old store is moved into the folder that the new one was made in, which the caller then removes."""
    check_replaceable(path)
    if path.exists():
        path.rename(made.with_name("old"))
    made.rename(path)
