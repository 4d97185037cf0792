"""What the default restorer must match with real borders: `costa restore --denoiser ffdnet`."""

import torch

from benchmarks.measuring import Rows, third_party
from benchmarks.restorer import real_borders


@torch.no_grad()
def measure() -> Rows:
    ffdnet = third_party("ffdnet", "ffdnet_color")
    for name in ("motion", "Gaussian"):
        yield f"McMaster with real borders, {name}, dB", real_borders(name == "motion", ffdnet), ""
