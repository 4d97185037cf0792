"""Measurements in a .npz file: an array `y`, and perhaps the truth `x`, each with one entry for each example."""

from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from torch import Tensor

from costa.datasets.locate import find_file
from costa.errors import CostaError, first_line
from costa.training.own.batches import examples_in
from costa.training.patches import Batch, SeedStream


def is_measurements(name: str) -> bool:
    return name.endswith(".npz")


def read_measurements(names: tuple[str, ...], root: Path | None) -> dict[str, Tensor]:
    if not all(map(is_measurements, names)):
        raise CostaError("data.train must list either images or .npz files of measurements, not both")
    files = []
    for name in names:
        path = root / name if root and (root / name).is_file() else find_file(name)
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = {key: torch.from_numpy(file[key]) for key in ("x", "y") if key in file}
        except (BadZipFile, EOFError, OSError, TypeError, ValueError) as error:
            raise CostaError(f"cannot read {path}: {first_line(error)}") from error
        if "y" not in arrays or len({each.shape[:1] for each in arrays.values()}) > 1 or not arrays["y"].numel():
            raise CostaError(f"{path} must hold an array y, and may hold an array x of the same length")
        files.append({key: value for key, value in examples_in(arrays, "y").items() if key != "params"})
    if len({tuple((key, each.shape[1:]) for key, each in file.items()) for file in files}) > 1:
        raise CostaError("the files of data.train must hold the same arrays, of the same sizes")
    return {key: torch.cat([file[key] for file in files]) for key in files[0]}


def picked(arrays: dict[str, Tensor], rows: list[int]) -> dict[str, Any]:
    return {key: array[rows] for key, array in arrays.items()}


class MeasurementStream(SeedStream):
    def __init__(self, arrays: dict[str, Tensor], indices: range, seed: int) -> None:
        super().__init__(0, indices, seed)
        self.arrays = arrays

    def __getitem__(self, step: int) -> Batch:
        batch = super().__getitem__(step)
        batch["drawn"] = picked(self.arrays, [seed % len(self.arrays["y"]) for seed in batch["seeds"]])
        return batch
