"""Real photographs at high ISO against the mean of many frames: --noise auto beside the best level for each."""

from statistics import fmean

import torch

from benchmarks.measuring import Rows, restored
from costa.datasets.locate import data_root
from costa.datasets.pictures import load_picture
from costa.images.metrics import psnr

LEVELS = (0.012, 0.02, 0.03, 0.045, 0.07)


@torch.no_grad()
def measure(size: int = 160) -> Rows:
    scores, no_blur = [], torch.ones(1, 1)
    for file in sorted((data_root() / "camera_noise").glob("*_real.*")):
        y, clean = (load_picture(file.with_name(file.name.replace("_real", end)), size) for end in ("_real", "_mean"))
        auto, *fixed = (psnr(restored(y, no_blur, noise=level), clean).item() for level in (None, *LEVELS))
        scores.append((psnr(y, clean).item(), auto, max(fixed)))
    before, auto, best = map(fmean, zip(*scores, strict=True))
    yield "--noise auto, dB", auto, f"input {before:.2f}; best level {best:.2f}"
    yield "Under the best level, dB", best - auto, ""
    yield "Least gain over the input, dB", min(auto - before for before, auto, *_ in scores), "≥ 0"
