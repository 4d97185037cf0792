"""The whole time of costa restore on a small file, over that of importing torch."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image, ImageFilter
from skimage import data

from benchmarks.measuring import Rows, best_times, run_costa


def measure() -> Rows:
    with TemporaryDirectory() as folder:
        source, output = Path(folder) / "in.png", Path(folder) / "out.png"
        Image.fromarray(data.astronaut()).filter(ImageFilter.GaussianBlur(1.6)).crop((160, 40, 288, 168)).save(source)
        importing, restoring = best_times(
            lambda: subprocess.run([sys.executable, "-c", "import torch"], check=True),
            lambda: run_costa("restore", source, "-o", output, "--kernel", "gaussian:1.6", "--overwrite"),
        )
    yield "A 128² file from the shell, over import torch", restoring / importing, "≤ 2"
