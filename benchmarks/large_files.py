"""Time and memory of costa restore, on 1 and on 24 megapixels."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

from benchmarks.measuring import Rows, run_costa


def _restore(height: int, width: int) -> tuple[float, float]:
    blurred = gaussian_filter(data.coffee().astype(float), (1.6, 1.6, 0), mode="wrap")
    y = (blurred + np.random.default_rng(0).normal(0, 5, blurred.shape)).round().clip(0, 255).astype(np.uint8)
    with TemporaryDirectory() as folder:
        source, output = Path(folder) / "in.png", Path(folder) / "out.png"
        Image.fromarray(np.tile(y, (10, 10, 1))[:height, :width]).save(source, compress_level=1)
        return run_costa("restore", source, "-o", output, "--kernel", "gaussian:1.6")


def measure() -> Rows:
    yield "costa --help, seconds", run_costa("--help")[0], "≤ 1"
    small, _ = _restore(1000, 1000)
    yield "1 megapixel, seconds", small, "≤ 60"
    large, gigabytes = _restore(4000, 6000)
    yield "24 megapixels, peak GB", gigabytes, "≤ 2"
    yield "Time per pixel, 24 megapixels over 1", large / 24 / small, "about 1"
