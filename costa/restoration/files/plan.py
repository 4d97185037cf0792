"""All that a run of `costa restore` will read and write, worked out before it starts. It imports no torch."""

import os
from collections.abc import Callable, Iterator, Sequence
from itertools import permutations
from pathlib import Path

from costa.atomic import beside, check_output, refuse_overwrite
from costa.errors import CostaError
from costa.images.folders import no_image, survey
from costa.images.formats.kernel_files import file_of
from costa.images.formats.table import result_name, suffix_of
from costa.images.formats.zarr.arrays import is_store
from costa.images.formats.zarr.replacing import check_replaceable
from costa.restoration.files.mri.bart import pair_of
from costa.restoration.files.options import Options
from costa.restoration.files.sinks.unfinished import is_unfinished, unfinished_folder

Job = tuple[Path, Path]  # a source, and its output
_SCANS = (".cfl", ".h5")


def report_path(output: Path) -> Path:
    return beside(output, ".report.png")


def _listed(folder: Path, target: Path, mri: bool) -> tuple[list[Path], dict[Path, str]]:
    """The folder's inputs, and why each other file is none."""
    sources, skipped = survey(folder)
    if mri:
        scans = {path for path in skipped if path.suffix.lower() in _SCANS and not path.name.startswith(".")}
        paired = {path.with_suffix("") for path in scans if path.suffix.lower() == ".cfl"}
        headers = {path for path in skipped if path.suffix.lower() == ".hdr" and path.with_suffix("") in paired}
        skipped = {path: why for path, why in skipped.items() if path not in scans and path not in headers}
        sources = sorted([*sources, *scans])
    if folder.resolve() in (inner := target.resolve()).parents:  # Results of an earlier run are not inputs.
        results = {path for path in (*sources, *skipped) if inner in path.resolve().parents}
        sources = [path for path in sources if path not in results]
        skipped = {path: reason for path, reason in skipped.items() if path not in results}
        skipped |= {target: "it is the output folder"} if results else {}
    return sources, skipped


def list_jobs(inputs: Sequence[Path], output: str, mri: bool, on_skip: Callable[[Path, str], None]) -> list[Job]:
    target, folders = Path(output), {path for path in inputs if path.is_dir() and not is_store(path)}
    if is_store(target) and target.suffix.lower() != ".zarr":
        raise CostaError(f"cannot write {target}: it is a part of a Zarr store; name a new one that ends in .zarr")
    store = target.suffix.lower() == ".zarr"
    if len(inputs) == 1 and not folders and (store or not (target.is_dir() or output.endswith(("/", "\\")))):
        return [(inputs[0], target)]
    if target.is_file() or store:
        raise CostaError(f"several images need a folder to go to, and {target} is a {'store' if store else 'file'}")
    jobs: dict[Job, None] = {}
    for given in inputs:
        sources, skipped = _listed(given, target, mri) if given in folders else ([given], {})
        for path, reason in skipped.items():
            on_skip(path, reason)
        if not sources:
            raise no_image(given)
        for source in sources:
            destination = target / (source.parent.relative_to(given) if given in folders else "") / result_name(source)
            jobs[source, destination.with_suffix(".npy") if destination.suffix.lower() == ".h5" else destination] = None
    return list(jobs)


def is_done(output: Path) -> bool:
    """An output is whole or not there at all, so one that exists is done."""
    return (output.is_file() or is_store(output)) and not is_unfinished(output)


def _with_header(path: Path) -> list[Path]:
    """BART keeps an array in two files."""
    return [path, pair_of(path)[0]] if path.suffix.lower() == ".cfl" else [path]


def _written(options: Options, output: Path) -> list[Path]:
    files = output, *[report_path(output)] * options.report, *options.side_outputs.values()
    return [each for path in files for each in _with_header(path)]


def _read_by_all(options: Options) -> list[Path]:
    named = [options.denoiser, options.weights, options.anchor, *options.kernels]
    paths = [Path(name) for name in named if name and os.path.exists(name)]  # noqa: PTH110, which takes any text
    paths += filter(None, map(file_of, options.kernels))  # as in beads:FILE and FILE[HDU]
    written = ("save_kernel", *options.extras)
    paths += [value for name, value in vars(options).items() if isinstance(value, Path) and name not in written]
    return [each for path in paths for each in _with_header(path)]


def _identities(path: Path) -> Iterator[object]:
    """Of the path, and then of each folder around it. Links and spellings of one file agree in this."""
    for each in (real := Path(os.path.realpath(path)), *real.parents):
        try:
            status = each.stat()
        except OSError:
            yield each
        else:
            yield status.st_dev, status.st_ino


def check_run(options: Options, jobs: Sequence[Job]) -> None:
    """Nothing may be written twice, nor over, around or into what the run reads. A result may replace its own input."""
    flags = {path: flag for flag, path in options.side_outputs.items()}
    if len(jobs) > 1 and flags:
        raise CostaError(f"{next(iter(flags.values()))} takes one input, because each has one of its own")
    read = [(path, None) for path in _read_by_all(options)]
    read += [(path, source) for source, _ in jobs for path in _with_header(source)]  # type: ignore[misc]
    inputs, around = dict[object, list[tuple[Path, Path | None]]](), dict[object, Path]()
    for path, owner in read:
        itself, *folders = _identities(path)
        inputs.setdefault(itself, []).append((path, owner))
        around |= dict.fromkeys(folders, path)
    writers: dict[object, Path] = {}
    for source, output in jobs:
        for path in (*_written(options, output), unfinished_folder(output)):
            itself, *folders = _identities(path)
            if path in flags and (itself in writers or itself in inputs):
                raise CostaError(f"{flags[path]} needs a file of its own, not {path}")
            if itself in writers:
                raise CostaError(f"{writers[itself]} and {source} would both be written to {path}")
            writers[itself], in_place = source, path in _with_header(output) and not options.crop
            harmed = [other for other, owner in inputs.get(itself, ()) if owner != source or not in_place]
            harmed += [other for folder in folders for other, _ in inputs.get(folder, ())]
            harmed += [around[itself]] if itself in around else []
            if harmed and not (options.skip_existing and is_done(output)):
                raise CostaError(f"cannot write {path}: that would change {harmed[0]}, which this run reads")
    for path, flag in flags.items():  # A store is replaced whole.
        for other in (*_written(options, jobs[0][1]), unfinished_folder(jobs[0][1])):
            if any(
                inner.resolve().parent.is_relative_to(outer.resolve()) for inner, outer in permutations((path, other))
            ):
                raise CostaError(f"{flag} needs a place of its own: {path} and {other} lie one inside the other")


def _check_header(output: Path) -> None:
    """Other formats have a .hdr too."""
    for header in filter(Path.is_file, _with_header(output)[1:]):
        with header.open("rb") as file:
            if b"# Dimensions" not in file.read(4096):
                raise CostaError(f"cannot write {output}: {header} is in the way, and is not BART's")


def check_job(options: Options, source: Path | None, output: Path) -> None:
    """What can be refused from the header of the source, and from what lies where the results are to go.

    A source that is no file is None.
    """
    written = _written(options, output)
    for path in () if options.overwrite or options.skip_existing else written:
        refuse_overwrite(path)
    for path in (output, *options.extras.values()):
        _check_header(path)
    if is_unfinished(output) and not options.overwrite:
        if not options.skip_existing:
            raise CostaError(f"{output} is unfinished: pass --skip-existing to go on, or --overwrite to start anew")
        is_by_region = options.writes_by_region(output) and (source is None or options.by_region(source, output))
        if not (options.ct or is_by_region):
            raise CostaError(f"the settings have changed since {output} was begun: pass --overwrite to start anew")
    if source:
        options.check_source(source, output)
    for path in written:
        if suffix_of(path) == ".zarr":
            check_replaceable(path)
        check_output(beside(path, ".probe") if suffix_of(path) == ".zarr" else path)
