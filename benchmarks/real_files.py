"""Real borders, classical methods and --noise auto, on BSD32 crops with Gaussian and generated motion blur."""

from collections.abc import Callable, Iterable
from statistics import fmean

import numpy as np
import torch
from skimage.restoration import richardson_lucy, wiener

import costa
from benchmarks.measuring import Rows, validation_crops
from costa.images.metrics import psnr
from costa.operators.convolution.canvas import CroppedData
from costa.simulation.problem import Problem

SIZE, MARGIN, IMAGES = 128, 16, 6
INSIDE = np.s_[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def _problem(index: int, noise: float) -> Problem:
    return Problem(f"motion:{index}" if index % 2 else "gaussian:1.6", noise=noise)


def _eight_bit(y: torch.Tensor) -> torch.Tensor:
    return (255 * y).round().clamp(0, 255) / 255


def _best(
    method: Callable, settings: Iterable[float], y: torch.Tensor, kernel: torch.Tensor, clean: torch.Tensor
) -> float:
    """scikit-image's best for this image, with mirrored borders to spare it the ringing."""
    planes = np.pad(y[0].numpy(), [(0, 0), (MARGIN, MARGIN), (MARGIN, MARGIN)], "symmetric")
    results = (np.stack([method(plane, kernel.numpy(), setting) for plane in planes]) for setting in settings)
    return max(psnr(torch.from_numpy(x[INSIDE]).float()[None], clean).item() for x in results)


def _borders() -> Rows:
    scores = []
    for index, wide in enumerate(validation_crops(IMAGES, SIZE + 2 * MARGIN)):
        problem, clean = _problem(index, 0.02), wide[INSIDE]
        y, kernel = _eight_bit(problem.measure(wide, index).y[INSIDE]), problem.load_kernel()
        data = CroppedData.around(kernel[None, None], 1, y, torch.tensor([0.02]))
        m = problem.measure(clean, index)
        scores.append(
            (
                psnr(costa.restore(y, data, 0.02).x[..., :SIZE, :SIZE], clean).item(),
                psnr(costa.restore(_eight_bit(m.y), m.physics, 0.02).x, clean).item(),
                _best(wiener, np.geomspace(3e-3, 1, 9), y, kernel, clean),
                _best(richardson_lucy, (2, 4, 8, 16), y, kernel, clean),
            )
        )
    ours, circular, by_wiener, by_lucy = np.mean(scores, axis=0)
    yield "Real borders, dB under the circular case", circular - ours, "≤ 0.7"
    yield "Real borders, dB over Wiener", ours - by_wiener, "≥ 2"
    yield "Real borders, dB over Richardson–Lucy", ours - by_lucy, "≥ 2"


def measure() -> Rows:
    yield from _borders()
    for noise in (0.005, 0.02, 0.05):
        costs = []
        for index, clean in enumerate(validation_crops(IMAGES, SIZE)):
            m = _problem(index, noise).measure(clean, index)
            known, guessed = (
                psnr(costa.restore(_eight_bit(m.y), m.physics, level).x, clean) for level in (noise, "auto")
            )
            costs.append((known - guessed).item())
        yield f"Cost of noise auto at {noise}, dB", fmean(costs), f"≤ 0.3; worst image {max(costs):.2f}"
