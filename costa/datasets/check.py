"""Find what is wrong with the data sets on disk. Nothing is written."""

import hashlib
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np
from tqdm import tqdm

from costa.datasets.catalogue import DataSet, find_set, known_sets
from costa.datasets.kernels import levin_findings
from costa.datasets.locate import find_images, how_to_get
from costa.datasets.overlap import fingerprint, same_pictures
from costa.datasets.prepare import is_present
from costa.datasets.white_level import as_bytes, narrow_white
from costa.errors import CostaError
from costa.images.reading import read_samples


@dataclass
class Report:
    name: str
    role: str
    files: int = 0
    has_checksums: bool = False
    findings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    fingerprints: dict[Path, np.ndarray] = field(default_factory=dict)


def check(names: list[str], root: Path) -> list[Report]:
    """Report on the named sets or folders, or on every known set under `root`.

    A folder that is no known set counts as training data. Training data is compared with
    all the validation and test sets under `root`, named or not.
    """
    present = [dataset for dataset in known_sets().values() if is_present(dataset, root)]
    if not names and not present:
        raise CostaError(f"{root} holds no known data set; set COSTA_DATA or run `costa data fetch NAME`")
    reports = [_inspect(name, root) for name in dict.fromkeys(names or [known.name for known in present])]
    others = []
    if any(report.role == "training" for report in reports):
        seen = {report.name for report in reports}
        held_out = [known.name for known in present if known.role in ("validation", "test")]
        others = [_inspect(name, root) for name in held_out if name not in seen]
    for first, second in combinations(reports + others, 2):
        if first.role != second.role:
            first.findings += _overlap(first, second)
    return reports


def _inspect(name: str, root: Path) -> Report:
    dataset = find_set(name)
    report = Report(dataset.name, dataset.role) if dataset else Report(name, "training")
    try:
        if dataset and dataset.role == "kernels":
            paths = _inspect_kernels(dataset, root / dataset.name, report)
        else:
            paths = _inspect_images(find_images(name, root), report)
    except CostaError as error:
        report.findings.append(str(error))
        return report
    report.files = len(paths)
    if dataset and len(paths) != dataset.count:
        report.findings.append(f"{dataset.name} has {len(paths)} files, not {dataset.count}")
    if dataset and dataset.checksums:
        report.has_checksums = True
        report.findings += _checksum_findings(dataset, paths)
    return report


def _inspect_images(paths: list[Path], report: Report) -> list[Path]:
    whites = []
    for path in tqdm(paths, desc=report.name, unit="file", leave=False, disable=None):
        try:
            samples = read_samples(path)[0]
            whites.append(narrow_white(samples))
            report.fingerprints[path] = fingerprint(as_bytes(samples))
        except CostaError as error:
            report.findings.append(str(error))
    if narrow := [white for white in whites if white]:
        levels = " or ".join(map(str, sorted(set(narrow))))
        report.notes.append(
            f"{len(narrow)} of the 16-bit images use little of their range, and would look black: "
            f"training and evaluation take {levels} as their white, not 65535"
        )
    return paths


def _inspect_kernels(dataset: DataSet, folder: Path, report: Report) -> list[Path]:
    if not folder.is_dir():
        raise CostaError(f"no folder at {folder}; {how_to_get(dataset)}")
    report.findings += levin_findings(folder)
    return [folder / name for name in dataset.checksums if (folder / name).exists()]


def _checksum_findings(dataset: DataSet, paths: list[Path]) -> list[str]:
    names = {path.name for path in paths}
    findings = [f"{name} is missing" for name in dataset.checksums if name not in names]
    for path in paths:
        if path.name not in dataset.checksums:
            findings.append(f"{path} is not a file of {dataset.name}")
        elif _sha256(path) != dataset.checksums[path.name]:
            findings.append(f"{path} has the wrong checksum")
    return findings


def _sha256(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return None


def _overlap(first: Report, second: Report) -> list[str]:
    ours, theirs = list(first.fingerprints), list(second.fingerprints)
    pairs = same_pictures(list(first.fingerprints.values()), list(second.fingerprints.values()))
    return [f"overlap: {ours[i]} ({first.role}) is the same picture as {theirs[j]} ({second.role})" for i, j in pairs]
