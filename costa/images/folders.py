"""Find the image files in a folder."""

import os
from pathlib import Path

from costa.errors import CostaError
from costa.images.formats.extras import missing
from costa.images.formats.table import BY_SUFFIX, listed_as, suffix_of
from costa.images.formats.zarr.arrays import is_store

IMAGE_SUFFIXES = tuple(sorted({Path(f"a{suffix}").suffix for suffix, form in BY_SUFFIX.items() if not form.extra}))
# Ends the name of the folder in which a large result grows.
UNFINISHED = ".unfinished"


def survey(folder: Path, extras: bool = True) -> tuple[list[Path], dict[Path, str]]:
    """The image files in `folder`, and why each other file is left out. Both are sorted."""
    if not folder.is_dir():
        raise CostaError(f"{folder} is not a folder" if folder.exists() else f"{folder} does not exist")
    images: list[Path] = []
    skipped: dict[Path, str] = {}

    def unreadable(error: OSError) -> None:
        skipped[Path(error.filename)] = error.strerror or "it cannot be listed"

    for parent, folders, names in os.walk(folder, onerror=unreadable):
        for path in (Path(parent, name) for name in folders):
            if path.name.startswith(".") or path.is_symlink():
                skipped[path] = "it is a link to a folder" if path.is_symlink() else "it is hidden"
            elif path.suffix == UNFINISHED:
                skipped[path] = "it is an unfinished result"
        kept = [name for name in folders if Path(parent, name) not in skipped]
        names += (stores := [name for name in kept if is_store(Path(parent, name))])
        folders[:] = [name for name in kept if name not in stores]
        for path in (Path(parent, name) for name in names):
            if reason := _reason_to_skip(path, extras):
                skipped[path] = reason
            else:
                images.append(path)
    return sorted(images), dict(sorted(skipped.items()))


def list_images(folder: Path) -> list[Path]:
    """The image files in `folder`, sorted, without hidden files and folders."""
    images, _ = survey(folder, extras=False)
    if not images:
        raise no_image(folder)
    return images


def no_image(folder: Path) -> CostaError:
    return CostaError(f"{folder} holds no image ({', '.join(IMAGE_SUFFIXES)})")


def _reason_to_skip(path: Path, extras: bool) -> str | None:
    suffix = suffix_of(path)
    if path.name.startswith("."):
        return "it is hidden"
    if (form := listed_as(path)) and (extras or not form.extra):
        return missing(form.extra)
    return f"{suffix} is not a format that costa restores" if suffix else "its name has no suffix"
