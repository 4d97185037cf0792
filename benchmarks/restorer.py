"""The default restorer away from the paper's protocol: grey, real borders, enlarging and real shake."""

from statistics import fmean

import numpy as np
import torch
from torch import Tensor

import costa
from benchmarks.captures import load_captures, score
from benchmarks.measuring import Rows, restored
from costa.datasets.locate import data_root, find_images
from costa.datasets.pictures import load_picture
from costa.images.metrics import psnr
from costa.operators.kernels.resizing import centred, resizing_kernel
from costa.simulation.faults import eight_bit
from costa.simulation.problem import Problem
from costa.solvers.operators import Denoise

INSIDE = np.s_[..., 16:-16, 16:-16]


def _levin(index: int) -> str:
    return f"kernels/levin_{index % 8 + 1}.npy"


def _grey_motion(noise: float) -> float:
    scores = []
    for index, file in enumerate(find_images("McMaster")):
        m = Problem(_levin(index), noise=noise).measure(load_picture(file, colours=1), index)
        scores.append(psnr(costa.restore(m.y, m.physics, noise).x, m.clean).item())
    return fmean(scores)


def real_borders(motion: bool, denoiser: Denoise | None = None) -> float:
    scores = []
    for index, file in enumerate(find_images("McMaster")):
        problem, x = Problem(_levin(index) if motion else "gaussian:1.6", noise=0.01), load_picture(file)
        y = eight_bit(problem.measure(x, index).y[INSIDE])
        scores.append(psnr(restored(y, problem.load_kernel(), noise=0.01, denoiser=denoiser), x[INSIDE]).item())
    return fmean(scores)


def _luminance(x: Tensor) -> Tensor:
    """BT.601's, as super-resolution papers score it."""
    return (16 + (x * x.new_tensor([65.481, 128.553, 24.966]).view(3, 1, 1)).sum(1, keepdim=True)) / 255


def _enlarging(scale: int) -> float:
    scores = []
    for small in sorted((data_root() / "Set5" / f"x{scale}").glob("*_LR.png")):
        x = eight_bit(restored(load_picture(small), centred(resizing_kernel(scale), scale), scale))
        large = load_picture(small.with_name(small.name.replace("_LR", "_HR")))
        scores.append(psnr(*(_luminance(image)[..., scale:-scale, scale:-scale] for image in (x, large))).item())
    return fmean(scores)


@torch.no_grad()
def measure() -> Rows:
    captures = [score(restored(each.blurred, each.kernel), each.sharp) for each in load_captures()]
    yield "Levin's captures, dB", fmean(captures), "≥ 34.3"
    for scale, target in ((2, "≥ 37.53"), (4, "≥ 31.7")):
        yield f"Set5 from its files, ×{scale}, dB", _enlarging(scale), target
    for noise, target in ((0.01, "≥ 34.47"), (0.03, "≥ 30.61")):
        yield f"McMaster in grey, motion, noise {noise}, dB", _grey_motion(noise), target
    for name in ("motion", "Gaussian"):
        yield f"McMaster with real borders, {name}, dB", real_borders(name == "motion"), ""
