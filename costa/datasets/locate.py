"""Find the images of a data set on disk."""

import os
import re
from pathlib import Path

from costa.datasets.catalogue import DataSet, find_set
from costa.errors import CostaError
from costa.images.folders import list_images


def data_root() -> Path:
    """The folder that holds the data sets. It may be read-only."""
    return Path(os.environ.get("COSTA_DATA") or "data").expanduser()


def find_images(name_or_folder: str, root: Path | None = None) -> list[Path]:
    """The sorted images of a known set, of another folder under `root`, or of a folder given by path.

    A known set may lie in its published layout: other splits and degraded copies are left out.
    NAME[A:B] is a part of the list, as in Python.
    """
    part = re.fullmatch(r"(.+)\[(-?\d+)?:(-?\d+)?\]", str(name_or_folder))
    if part and not Path(name_or_folder).is_dir():
        whole = find_images(part[1], root)
        if not (chosen := whole[int(part[2] or 0) : int(part[3] or len(whole))]):
            raise CostaError(f"{name_or_folder} is empty: {part[1]} has {len(whole)} images")
        return chosen
    root = root or data_root()
    given = Path(name_or_folder).expanduser()
    dataset = find_set(str(name_or_folder))
    if dataset:
        # A folder spelled as the user spelled it comes first.
        return _images_of(dataset, root / given if (root / given).is_dir() else root / dataset.name)
    # "./photos" means the working directory, even if the root has a folder of that name.
    places = [given] if given.is_absolute() or str(name_or_folder).startswith(".") else [root / given, given]
    for folder in places:
        if folder.is_dir():
            return list_images(folder)
    raise CostaError(
        f"no folder at {' or '.join(map(str, places))}; give a folder of images, "
        "or set COSTA_DATA and name a set from `costa data list`"
    )


def how_to_get(dataset: DataSet) -> str:
    return f"set COSTA_DATA to the folder of your data sets, or run `costa data fetch {dataset.name}`"


def _images_of(dataset: DataSet, folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise CostaError(f"no folder at {folder}; {how_to_get(dataset)}")
    try:
        found = {path.relative_to(folder).as_posix(): path for path in list_images(folder)}
    except CostaError as error:
        raise CostaError(f"{error}; {how_to_get(dataset)}") from error
    if selected := dataset.select(found):
        return [found[name] for name in selected]
    raise CostaError(f"{folder} holds images, but none of {dataset.name}; {how_to_get(dataset)}")


def find_file(spec: str) -> str:
    """`spec` as it stands if that exists, or else under the data root. It may end in a selector, as in `FILE:3`."""
    places = list(dict.fromkeys([Path(spec).expanduser(), data_root() / spec]))
    for path in places:
        if path.is_file() or Path(str(path).rpartition(":")[0]).is_file():
            return str(path)
    raise CostaError(f"no file at {' or '.join(map(str, places))}; relative paths are also tried under COSTA_DATA")
