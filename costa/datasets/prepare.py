"""Copy a data set out of a folder or an archive: all of it, or nothing."""

import hashlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from tqdm import tqdm

from costa.atomic import refuse_overwrite, scratch_folder, swap_in
from costa.datasets.catalogue import DataSet
from costa.datasets.kernels import split_levin
from costa.datasets.sources import BadSource, Files, open_source
from costa.errors import CostaError
from costa.images.folders import IMAGE_SUFFIXES
from costa.images.reading import read_samples

_ANYWAY = "`costa data prepare --unverified` takes a copy as it is"


def prepare(dataset: DataSet, source: Path, root: Path, overwrite: bool = False, verify: bool = True) -> int:
    """Make `root`/NAME from `source`, and return how many of its files were taken.

    With `verify`, all of the set must be there, and match its checksums or, failing those, decode.
    """
    target = root / dataset.name
    if source.resolve().is_relative_to(target.resolve()):
        raise CostaError(f"{source} is already in {target}; check it with `costa data check {dataset.name}`")
    if is_present(dataset, root) and not overwrite:
        refuse_overwrite(target)
    with open_source(source) as files, scratch_folder(target) as scratch:
        stage = scratch / "new"
        stage.mkdir()
        if verify and dataset.checksums:
            count = _copy_by_checksum(dataset, files, source, stage)
        else:
            count = _copy_by_layout(dataset, files, source, stage, verify)
        if dataset.role == "kernels" and (stage / "Levin09.mat").exists():
            split_levin(stage)
        swap_in(stage, target)
    return count


def is_present(dataset: DataSet, root: Path) -> bool:
    """Whether anything but an empty folder stands in the set's place."""
    target = root / dataset.name
    try:
        return target.is_file() or (target.is_dir() and any(target.iterdir()))
    except OSError as error:
        raise CostaError(f"cannot read {target}: {error.strerror}") from error


def _copy_by_checksum(dataset: DataSet, files: Files, source: Path, stage: Path) -> int:
    """Content picks the files, so their names and folders in the source do not matter."""
    missing = {digest: name for name, digest in dataset.checksums.items()}
    for path in _progress(dataset, _candidates(dataset, files)):
        content = files[path]()
        if name := missing.pop(hashlib.sha256(content).hexdigest(), None):
            (stage / name).write_bytes(content)
        if not missing:
            return dataset.count
    raise BadSource(
        f"{len(missing)} of the {dataset.count} files of {dataset.name}, such as {min(missing.values())}, "
        f"are missing from {source} or have the wrong checksum; {_ANYWAY}"
    )


def _copy_by_layout(dataset: DataSet, files: Files, source: Path, stage: Path, verify: bool) -> int:
    paths = dataset.select(_candidates(dataset, files))
    if not paths:
        raise BadSource(f"{source} holds no file of {dataset.name}")
    if verify and len(paths) != dataset.count:
        raise BadSource(f"{source} holds {len(paths)} images of {dataset.name}, not {dataset.count}; {_ANYWAY}")
    for path in _progress(dataset, paths):
        copy = stage / PurePosixPath(path).name
        if copy.exists():
            raise BadSource(f"{source} holds two files named {copy.name}; give the folder of just one")
        copy.write_bytes(files[path]())
        if verify:
            try:
                read_samples(copy)
            except CostaError as error:
                raise BadSource(f"{path} in {source} is not a readable image; {_ANYWAY}") from error
    return len(paths)


def _candidates(dataset: DataSet, files: Files) -> list[str]:
    suffixes = (".mat",) if dataset.role == "kernels" else IMAGE_SUFFIXES
    return [path for path in files if path.lower().endswith(suffixes)]


def _progress(dataset: DataSet, paths: list[str]) -> Iterator[str]:
    yield from tqdm(paths, desc=dataset.name, unit="file", leave=False, disable=None)
