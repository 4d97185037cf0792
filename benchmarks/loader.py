"""Patches a second, and memory as the data set grows."""

import multiprocessing
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image
from skimage import data
from torch.utils.data import DataLoader

from benchmarks.measuring import Rows, resident_megabytes, seconds
from costa.training.patches import PatchStream

STEPS, BATCH = 600, 16


def _megabytes(files: list[Path]) -> float:
    stream = PatchStream(files, 128, range(BATCH), 0)
    for step in range(100):
        stream[step]
    return resident_megabytes()


def measure() -> Rows:
    with TemporaryDirectory() as folder:
        # A photograph, tiled to DIV2K's size, so that it is as hard to decode.
        files = [Path(folder) / f"{index}.png" for index in range(800)]
        Image.fromarray(np.tile(data.coffee(), (4, 4, 1))[:1356, :2040]).save(files[0])
        for file in files[1:]:
            os.link(files[0], file)
        batches = iter(DataLoader(PatchStream(files, 128, range(BATCH), 0), None, sampler=range(10**6), num_workers=1))
        for _ in range(8):  # the first steps fill the pool of decoded images
            next(batches)
        elapsed = seconds(lambda: sum(len(next(batches)["patches"]) for _ in range(STEPS)))
        yield "Patches of 128² a second, one worker, 2K PNG", STEPS * BATCH / elapsed, "≥ 2000"
        with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
            small, large = pool.map(_megabytes, [files[:80], files], chunksize=1)
        yield "Memory with 800 images over that with 80", large / small, "flat"
