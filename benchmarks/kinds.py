"""Seven everyday kinds of file: --noise auto against the input and the best fixed level."""

from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.measuring import Rows, restored, validation_crops
from costa.images.metrics import psnr
from costa.operators.kernels.generated import load_kernel
from costa.simulation import blurs, faults
from costa.simulation.photographs import circular_blur

SIZE, MARGIN, IMAGES = 128, 16, 4
INSIDE = np.s_[..., MARGIN:-MARGIN, MARGIN:-MARGIN]
LEVELS = tuple(0.002 * 2 ** (step / 2) for step in range(11))
WHITE = {"white noise 0.01": 0.01, "white noise 0.003": 0.003}
KINDS = (*WHITE, "JPEG 85", "WebP 80", "grain", "linear light, photons", "kernel a little wrong")


class File(NamedTuple):
    kind: str
    y: Tensor
    kernel: Tensor
    clean: Tensor


def _degraded(kind: str, x: Tensor, kernel: Tensor, rng: np.random.Generator) -> Tensor:
    if kind == "linear light, photons":
        light = circular_blur(kernel, 1, faults.to_linear(x)).y
        return faults.eight_bit(faults.to_srgb(faults.counted(light, rng, 4000))[INSIDE])
    y = circular_blur(kernel, 1, x).y[INSIDE]
    if kind == "grain":
        return faults.eight_bit(y + 0.01 * faults.grain(y, rng, 0.8))
    y = y + WHITE.get(kind, 0.005) * faults.white(y, rng)
    codec, _, quality = kind.upper().partition(" ")
    return faults.compressed(y, codec, int(quality)) if codec in ("JPEG", "WEBP") else faults.eight_bit(y)


def files() -> Iterator[File]:
    for kind in KINDS:
        for index, x in enumerate(validation_crops(IMAGES, SIZE + 2 * MARGIN)):
            rng, kernel = np.random.default_rng(index), load_kernel(f"motion:{index}" if index % 2 else "gaussian:1.6")
            y = _degraded(kind, x, kernel, rng)
            if kind == "kernel a little wrong":
                kernel = blurs.mistaken(kernel, rng) if index % 2 else load_kernel("gaussian:1.9")
            yield File(kind, y, kernel, x[INSIDE])


def _best_fixed(file: File) -> float:
    """Quality has one peak over the level, so a climb finds it."""
    scores: dict[int, float] = {}
    here = len(LEVELS) // 2
    while True:
        for step in {here - 1, here, here + 1} & set(range(len(LEVELS))) - set(scores):
            scores[step] = psnr(restored(file.y, file.kernel, noise=LEVELS[step]), file.clean).item()
        if (best := max(scores, key=scores.__getitem__)) == here:
            return scores[here]
        here = best


@torch.no_grad()
def measure() -> Rows:
    scores: dict[str, list[tuple[float, float, float]]] = {kind: [] for kind in KINDS}
    for file in files():
        before, after = (psnr(image, file.clean).item() for image in (file.y, restored(file.y, file.kernel)))
        scores[file.kind].append((before, after, _best_fixed(file)))
    scores["all"] = [row for rows in scores.values() for row in rows]
    for kind, rows in scores.items():
        before, after, best = map(fmean, zip(*rows, strict=True))
        yield f"{kind}, dB", after, f"input {before:.2f}; best fixed level {best:.2f}"
    yield "Under the best fixed level, dB", best - after, "≤ 0.3"
    yield "Least gain over the input, dB", min(after - before for before, after, _ in scores["all"]), "≥ 0"
