"""A preview of 32×128×128 by --crop: its time in a stack 100 times that size, and its loss to the whole result."""

import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
import torch

from benchmarks.measuring import Rows
from benchmarks.photon_limited import scenes
from benchmarks.volumes import decibels
from costa.cli.main import run
from costa.operators.kernels.microscope.diffraction import microscope_psf
from costa.operators.kernels.microscope.objective import Objective

REGION = (32, 128, 128)
# Each stack has 100 times the region's voxels. The second shape is that of its corner, which is also restored whole.
STACKS = {"as deep": ((32, 1280, 1280), (32, 256, 256)), "four times as deep": ((128, 640, 640), (72, 208, 208))}
CASES = {
    "widefield filaments": ("filaments", scenes.widefield()),
    "widefield cells": ("dense", scenes.widefield()),
    "cells at NA 1.45": ("dense", microscope_psf(Objective(1.45, 461, 1.512, 1.512), (300, 130, 130), (32, 64, 64))),
    "confocal filaments": ("filaments", scenes.bell(1.5, 1.2, 1.2)),
}


def _restored(source: Path, *flags: str) -> tuple[float, torch.Tensor]:
    """Processor seconds in a process that has started, as napari's has, and the result."""
    output, began = source.with_name("out.npy"), time.process_time()
    kernel = "--kernel", str(source.with_name("psf.npy"))
    with redirect_stdout(StringIO()), redirect_stderr(errors := StringIO()):
        if run(["restore", str(source), "-o", str(output), *kernel, "--dtype", "float32", "--overwrite", *flags]):
            raise SystemExit(errors.getvalue())
    return time.process_time() - began, torch.from_numpy(np.load(output))[None, None]


def measure(rounds: int = 3) -> Rows:
    with TemporaryDirectory() as name:
        alone, corner, large = (Path(name, f"{each}.tif") for each in ("alone", "corner", "large"))
        for specimen, (kind, psf) in CASES.items():
            np.save(Path(name, "psf.npy"), psf)
            for depth, (shape, part) in STACKS.items():
                y, truth = scenes.imaged(kind, psf, 300, part, 0)
                y = y[0, 0].round().numpy().astype(np.uint16)
                inside = [slice((n - side) // 2, (n + side) // 2) for n, side in zip(part, REGION, strict=True)]
                tifffile.imwrite(alone, y[*inside])
                tifffile.imwrite(corner, y)
                tifffile.imwrite(large, np.pad(y, [(0, rest) for rest in np.subtract(shape, part)], "symmetric"))
                crop = "--crop", ",".join(f"{axis.start}:{axis.stop}" for axis in inside)
                runs = [(_restored(alone)[0], *_restored(large, *crop)) for _ in range(rounds)]
                by_itself, in_the_stack, previews = zip(*runs, strict=True)
                whole, truth = _restored(corner)[1][..., *inside], truth[..., *inside]
                case = f"{specimen}, {depth}"
                yield f"{case}: CPU time, over that alone", min(in_the_stack) / min(by_itself), "≤ 1.5"
                yield (
                    f"{case}: dB lost to the whole",
                    decibels(whole, truth) - decibels(previews[0], truth),
                    "within ± 0.3",
                )
