"""Two workers on one volume, against two unconnected runs on its halves. It needs two idle cores."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.large_volumes import mirrored, specimen
from benchmarks.measuring import Rows, run_costa, seconds
from benchmarks.photon_limited import scenes

# Four volumes of two blocks each.
SHAPE, TIMES = (32, 256, 512), 4


def measure(shape: tuple[int, int, int] = SHAPE, block: int = 3 * 2**20) -> Rows:
    with TemporaryDirectory() as name:
        folder = Path(name)
        y = mirrored(specimen(folder, scenes.bell(1.5, 1.2, 1.2), (shape[0], shape[1], shape[2] // 2))[0], (1, 1, 2))
        for stem, part in {"tiny": y[:8, :32, :32], "half": [y] * (TIMES // 2), "all": [y] * TIMES}.items():
            np.save(folder / f"{stem}.npy", np.array(part))

        def run(stem: str, output: str, workers: int = 1) -> float:
            flags = "--kernel", folder / "psf.npy", "--block", block, "--workers", workers, "--overwrite"
            return run_costa("restore", folder / f"{stem}.npy", "-o", folder / output, *flags, threads=workers)[0]

        def apart(stem: str) -> float:
            with ThreadPoolExecutor(2) as pool:
                return seconds(lambda: list(pool.map(run, (stem, stem), ("a.zarr", "b.zarr"))))

        run("tiny", "a.zarr")  # which compiles the kernels
        starts, times = (apart("tiny"), run("tiny", "a.zarr", 2)), (apart("half"), run("all", "a.zarr", 2))
        solving = [time - start for time, start in zip(times, starts, strict=True)]
        yield "Two workers, as % of the speed of two unconnected runs", 100 * solving[0] / solving[1], "≥ 85"
        yield "The same with start-up, on this short job", 100 * times[0] / times[1], ""
        yield "Seconds that starting and stopping two workers adds", starts[1] - starts[0], ""
