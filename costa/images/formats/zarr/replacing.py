"""Puts a new OME-Zarr image in the place of an old one, and of nothing else."""

import re
from pathlib import Path

from costa.atomic import inherit, swap_in
from costa.errors import CostaError
from costa.images.formats.extras import require
from costa.images.formats.zarr.arrays import is_store
from costa.images.formats.zarr.reading import OME_XML

# A node's own description, or what a file browser leaves; and a chunk, which is named by its place.
_METADATA, _CHUNK = r"zarr\.json|\.[^/]*", r"c|(c[./])?\d+([./]\d+)*"


def _other_contents(path: Path) -> list[str]:
    """The files, at any depth, that are no part of one image."""
    node = require("zarr").open(path, mode="r")
    if hasattr(node, "shape"):
        levels = [Path()]
    else:
        pyramids = node.attrs.get("ome", node.attrs).get("multiscales", [])[:1]
        levels = [Path(level["path"]) for pyramid in pyramids for level in pyramid["datasets"]]
    groups = {Path(), Path(OME_XML).parent, *(group for level in levels for group in level.parents)}

    def is_own(file: Path) -> bool:
        if file == Path(OME_XML) or (file.parent in groups and re.fullmatch(_METADATA, file.name)):
            return True
        inside = (file.relative_to(level).as_posix() for level in levels if file.is_relative_to(level))
        return any(re.fullmatch(f"{_CHUNK}|(({_CHUNK})/)?({_METADATA})", name) for name in inside)

    files = (entry.relative_to(path) for entry in path.rglob("*") if entry.is_symlink() or not entry.is_dir())
    return sorted(file.as_posix() for file in files if not is_own(file))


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
        names = list(dict.fromkeys(name.partition("/")[0] for name in others))
        held = ", ".join(names[:3]) + ", …" * (len(names) > 3)
        raise CostaError(f"cannot write {path}: besides an image it holds other things ({held}), which would be lost")


def put_in_place(made: Path, path: Path) -> None:
    """An old store is moved into the folder that the new one was made in, which the caller then removes."""
    check_replaceable(path)
    if path.exists():
        folder, file = path.stat(), next(filter(Path.is_file, sorted(path.iterdir()))).stat()
        for entry in (*made.rglob("*"), made):
            inherit(entry, folder if entry.is_dir() else file)
    swap_in(made, path)
