"""Runs the cases that are not on disk yet, shared among Lightning Fabric's processes."""

import json
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.fabric import Fabric
from lightning.fabric.strategies import DDPStrategy
from PIL import Image
from tqdm.auto import tqdm

from costa.atomic import atomic_path, write_text
from costa.checks import check_format_version, check_positive
from costa.errors import CostaError, first_line
from costa.evaluation.batches import default_batch_size, in_batches
from costa.evaluation.case import Case
from costa.evaluation.methods import Result, measure, run_batch, runs_in_batches
from costa.evaluation.models import Models
from costa.simulation.problem import Problem

FORMAT_VERSION = 1
Scores = dict[str, Any]


@dataclass(frozen=True)
class Hardware:
    devices: int = 1
    accelerator: str = "auto"
    batch_size: int | None = None

    def __post_init__(self) -> None:
        check_positive(devices=self.devices, batch_size=self.batch_size)


def _stored(path: Path) -> Scores | None:
    try:
        scores = json.loads(path.read_text(encoding="utf-8"))
        version = scores["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    check_format_version(version, FORMAT_VERSION, str(path))
    return scores


def picture_path(out: Path, case: Case) -> Path:
    """Clean, start, peak and final, side by side."""
    return out / "cases" / f"{case.key}.png"


def _launch(devices: int, accelerator: str) -> Fabric:
    if accelerator == "auto":  # Lightning's own choice may be MPS, which lacks float64
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        # One process may wait for another for as long as its cases take.
        strategy = DDPStrategy(timeout=timedelta(days=30)) if devices > 1 else "auto"
        fabric = Fabric(accelerator=accelerator, devices=devices, strategy=strategy)
    except Exception as error:  # Lightning's misconfiguration errors share no base class
        raise CostaError(f"cannot use {devices} {accelerator} devices: {first_line(error)}") from error
    fabric.launch()
    return fabric


def results_of(cases: list[Case], models: Models, device: torch.device, size: int) -> Iterator[tuple[Case, Result]]:
    by_settings: dict[Hashable, list[Case]] = {}
    for case in cases:
        settings = replace(case, image=Path(), problem=Problem(), seed=0)
        by_settings.setdefault((settings, case.problem.scale, case.problem.noise), []).append(case)
    for alike in by_settings.values():
        most = size if all(map(runs_in_batches, alike)) else 1
        yield from in_batches(partial(run_batch, models=models), alike, partial(measure, device=device), most)


def run_cases(
    cases: list[Case], models: Models, pictured: set[Case], out: Path, hardware: Hardware
) -> dict[Case, Scores] | None:
    """The scores of every case whose weights could be had. Only the first process gets them."""
    for case in {(case.image, case.problem): case for case in cases}.values():
        measure(case, torch.device("cpu"))  # every file and size is checked before any work
    paths = {case: out / "cases" / f"{case.key}.json" for case in cases if models.can_run(case)}
    fabric = _launch(hardware.devices, hardware.accelerator)
    pending = fabric.broadcast([index for index, path in enumerate(paths.values()) if _stored(path) is None])
    ordered = list(paths)
    own = [ordered[index] for index in pending[fabric.global_rank :: fabric.world_size]]
    results = results_of(own, models, fabric.device, hardware.batch_size or default_batch_size(fabric.device))
    for case, result in tqdm(results, "cases", len(own), disable=not fabric.is_global_zero):
        if case in pictured:
            with atomic_path(picture_path(out, case)) as unfinished:
                Image.fromarray(np.hstack(list(result.pictures.values()))).save(unfinished, "PNG")
        write_text(paths[case], json.dumps({"format_version": FORMAT_VERSION, **result.scores}))
    fabric.barrier()
    return {case: json.loads(path.read_bytes()) for case, path in paths.items()} if fabric.is_global_zero else None
