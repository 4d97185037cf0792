"""Two hundred generated files of all kinds through `costa restore`: how many get worse with no warning."""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from benchmarks.measuring import Rows, validation_crops
from costa.cli.main import run
from costa.datasets.pictures import load_picture
from costa.images.levels import quantise
from costa.images.writing import write_image
from costa.simulation import blurs, faults
from costa.simulation.graphics import graphic
from costa.simulation.photographs import circular_blur, log_uniform, photograph
from costa.simulation.scenes import with_lights, woven
from costa.simulation.unblurred import noisy

SIDE, MARGIN, HARM = 168, 24, 0.3


class File(NamedTuple):
    clean: Tensor
    y: Tensor
    kernel: Tensor | None = None
    scale: int = 1


def _blurred(x: Tensor, rng: np.random.Generator) -> File:
    return File(x, *photograph(x, 1, rng, white_share=0.3)[:2])


def _noisy(x: Tensor, rng: np.random.Generator) -> File:
    return File(*noisy(x, rng)[:2])


def _white(x: Tensor, rng: np.random.Generator) -> File:
    return File(x, faults.eight_bit(x + log_uniform(rng, 0.002, 0.08) * faults.white(x, rng)))


def _reduced(x: Tensor, rng: np.random.Generator, antialias: bool) -> File:
    scale, mode = int(rng.choice((2, 2, 3, 4))), str(rng.choice(("bicubic", "bilinear")))
    return File(x, faults.eight_bit(interpolate(x, SIDE // scale, mode=mode, antialias=antialias)), scale=scale)


def _lit(x: Tensor, rng: np.random.Generator) -> File:
    (x, white), kernel = with_lights(x, rng), blurs.any_blur(rng, 1)
    y = circular_blur(kernel, 1, x).y
    return File(x, y + white * log_uniform(rng, 0.002, 0.03) * faults.white(y, rng), kernel)


KINDS: dict[str, Callable[[Tensor, np.random.Generator], File]] = {
    "Blurred": _blurred,
    "Blurred, in grey": lambda x, rng: _blurred(x.mean(1, keepdim=True), rng),
    "Blurred text and drawings": lambda _, rng: _blurred(graphic(SIDE, rng), rng),
    "Linear, with bright lights": _lit,
    "Noisy": _noisy,
    "Noisy, in grey": lambda x, rng: _noisy(x.mean(1, keepdim=True), rng),
    "Noisy text and drawings": lambda _, rng: _white(graphic(SIDE, rng), rng),
    "Noisy patterns and fine texture": lambda x, rng: _white(woven(x, rng), rng),
    "Reduced": lambda x, rng: _reduced(x, rng, antialias=True),
    "Reduced without antialiasing": lambda x, rng: _reduced(x, rng, antialias=False),
}


def _gain(file: File, folder: Path) -> tuple[float, bool]:
    """In decibels over the input, or over its bicubic enlargement; and whether there was a warning."""
    margin = MARGIN // file.scale
    clean, y = file.clean[..., MARGIN:-MARGIN, MARGIN:-MARGIN], file.y[..., margin:-margin, margin:-margin]
    source, output, flags = folder / "in.tif", folder / "out.tif", ["--scale", str(file.scale)]
    samples = y[0].permute(1, 2, 0).float().numpy()
    eight_bit = torch.equal(y, faults.eight_bit(y))
    write_image(quantise(samples, np.dtype("uint8"), 0, 255) if eight_bit else samples, source)
    if file.kernel is not None:
        np.save(folder / "kernel.npy", file.kernel.numpy())
        flags += ["--kernel", str(folder / "kernel.npy")]
    with redirect_stdout(printed := io.StringIO()), redirect_stderr(io.StringIO()):
        run(["restore", str(source), "-o", str(output), "--overwrite", "--json", *flags])
    plain = y if file.scale == 1 else interpolate(y, scale_factor=file.scale, mode="bicubic").clamp(0, 1)
    x = load_picture(output, colours=y.shape[1])
    before, after = ((image - clean).square().mean() + 1e-7 for image in (plain, x))
    return 10 * (before / after).log10().item(), bool(json.loads(printed.getvalue())["warnings"])


def files(kind: str, count: int, seed: int) -> Iterator[File]:
    for index, x in enumerate(validation_crops(count, SIDE)):
        yield KINDS[kind](x, np.random.default_rng([seed, list(KINDS).index(kind), index]))


@torch.no_grad()
def measure(each: int = 20, seed: int = 0) -> Rows:
    harmed = 0
    with TemporaryDirectory() as folder:
        for kind in KINDS:
            results = [_gain(file, Path(folder)) for file in files(kind, each, seed)]
            silent = [gain for gain, warned in results if not warned]
            harmed += sum(gain < -HARM for gain in silent)
            facts = f"{len(results) - len(silent)} warned; the least of the others {min(silent, default=0):+.2f}"
            yield f"{kind}: mean gain, dB", fmean(gain for gain, _ in results), facts
    yield f"Files that lose {HARM} dB with no warning", harmed, "0"
