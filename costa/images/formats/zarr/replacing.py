"""Puts a new OME-Zarr image in the place of an old one, and of nothing else."""

import re
from pathlib import Path

from costa.atomic import inherit
from costa.errors import CostaError
from costa.images.formats.extras import require
from costa.images.formats.zarr.arrays import is_store

# Besides these, an image has hidden files that describe it.
_METADATA = ("zarr.json", "OME")


def _other_contents(path: Path) -> list[str]:
    """The names of all that is no part of one image."""
    node = require("zarr").open(path, mode="r")
    if hasattr(node, "shape"):  # a bare array, whose chunks are named by their place
        own = {entry.name for entry in path.iterdir() if re.fullmatch(r"c|(c\.)?[\d.]+", entry.name)}
    else:
        pyramids = node.attrs.get("ome", node.attrs).get("multiscales", [])[:1]
        own = {Path(level["path"]).parts[0] for pyramid in pyramids for level in pyramid["datasets"]}
    hidden = {entry.name for entry in path.glob(".*") if entry.is_file()}
    return sorted({entry.name for entry in path.iterdir()} - own - hidden - {*_METADATA})


def check_replaceable(path: Path) -> None:
    if not path.exists():
        return
    if not is_store(path):
        raise CostaError(f"cannot write {path}: it is there already, and is no Zarr store")
    try:
        others = _other_contents(path)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise CostaError(f"cannot write {path}: it is there already, and too damaged to tell what it holds") from error
    if others:
        held = ", ".join(others[:3]) + ", …" * (len(others) > 3)
        raise CostaError(f"cannot write {path}: it holds more than one image ({held}), which would be lost")


def put_in_place(made: Path, path: Path) -> None:
    """An old store is moved into the folder that the new one was made in, which the caller then removes."""
    check_replaceable(path)
    if path.exists():
        folder, file = path.stat(), next(filter(Path.is_file, sorted(path.iterdir()))).stat()
        for entry in (*made.rglob("*"), made):
            inherit(entry, folder if entry.is_dir() else file)
        path.rename(made.with_name("old"))
    made.rename(path)
