"""Timing that holds up on a shared machine."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from resource import struct_rusage
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import torch
from torch import Tensor

from costa.cli.main import run
from costa.datasets.locate import find_file, find_images
from costa.datasets.pictures import load_picture
from costa.denoisers.loading import load_denoiser
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.kernel import Kernel
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement
from costa.solvers.operators import Denoise

# What was measured, its value, and its target.
Rows = Iterator[tuple[str, float, str]]


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_times(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """The rivals take turns, so that a slow spell of the machine falls on all of them."""
    return [min(times) for times in zip(*([seconds(work) for work in works] for _ in range(rounds)), strict=True)]


def usage_of(*arguments: object, threads: int | None = None) -> struct_rusage:
    """What one command of costa took."""
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    command = [sys.executable, "-m", "costa", *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    return usage


def run_costa(*arguments: object, threads: int | None = None) -> tuple[float, float]:
    """Seconds and peak gigabytes of one command, start-up included."""
    began, usage = time.perf_counter(), usage_of(*arguments, threads=threads)
    return time.perf_counter() - began, usage.ru_maxrss / 1e6


def resident_megabytes() -> float:
    return psutil.Process().memory_info().rss / 1e6


def validation_crops(count: int, size: int) -> list[Tensor]:
    files = find_images("BSD32")
    return [load_picture(file, size) for file in files[:: len(files) // count][:count]]


def third_party(name: str, file: str) -> torch.nn.Module:
    return load_denoiser(name, find_file(f"weights/{file}.safetensors"))


def restored(
    y: Tensor,
    kernel: Tensor | Kernel,
    scale: int = 1,
    noise: float | None = None,
    denoiser: Denoise | None = None,
    ceiling: float | None = 1.0,
    solver: str | None = None,
) -> Tensor:
    """What `costa restore` makes of these pixels, with real borders."""
    blur = Convolution(kernel if isinstance(kernel, Kernel) else Kernel.of(kernel), tuple(y.shape[2:]), scale)
    measurement = Measurement(y, blur, None if noise is None else NoiseModel(y.new_tensor([noise])), ceiling=ceiling)
    return restore_measurement(measurement, Method(y.device, denoiser, solver, keep_p=False)).x


def by_command(y: np.ndarray, *flags: str) -> np.ndarray:
    """What `costa restore` makes of this array, in this process and in silence."""
    with TemporaryDirectory() as folder, redirect_stdout(None), redirect_stderr(said := StringIO()):
        np.save(source := Path(folder, "in.npy"), y)
        if run(["restore", str(source), "-o", str(output := Path(folder, "out.npy")), "--dtype", "float32", *flags]):
            raise SystemExit(said.getvalue())
        return np.load(output)
