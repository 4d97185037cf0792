"""The photon-limited restorer on volumes, beside Richardson–Lucy at its best stop, and its time."""

from itertools import islice, product
from statistics import fmean

import numpy as np
import tifffile
import torch
from torch import Tensor

from benchmarks.measuring import Rows, best_times, by_command, restored
from benchmarks.photon_limited import peer, scenes
from costa.datasets.locate import find_file

SHAPE, MOST_ITERATIONS = (32, 64, 64), 150
PSFS = {"widefield": scenes.widefield(), "confocal": scenes.bell(2.0, 1.3, 1.3)}
FLAGS = {
    "widefield": ("--kernel", "widefield:NA=1.2,wavelength=520", "--spacing", "0.25,0.1,0.1"),
    "confocal": ("--kernel", "gaussian:2,1.3,1.3"),
}
CASES = list(product(PSFS, ("sparse", "filaments", "dense"), (50, 500, 5000)))


def decibels(x: Tensor, truth: Tensor) -> float:
    return -10 * ((x - truth).square().mean() / (truth.max() - truth.min()) ** 2).log10().item()


def case(index: int) -> tuple[Tensor, Tensor, Tensor]:
    """y, the truth and the PSF."""
    psf, kind, peak = CASES[index]
    return *scenes.imaged(kind, PSFS[psf], peak, SHAPE, index), torch.from_numpy(PSFS[psf]).float()


def best_stop(y: Tensor, truth: Tensor, psf: Tensor) -> float:
    """It is told the offset, the background and the read noise, which `restore` must find."""
    shift = scenes.READ**2 - scenes.OFFSET
    iterates = peer.accelerated(y + shift, psf[None, None], scenes.GROUND + scenes.READ**2)
    return max(decibels(x - shift, truth) for x in islice(iterates, MOST_ITERATIONS))


def _bars() -> float:
    y, psf, truth = (tifffile.imread(find_file(f"volumes/bars{name}.tif")) for name in ("", "_psf", "_truth"))
    x = restored(torch.from_numpy(y)[None, None], torch.from_numpy(psf / psf.sum()), ceiling=None).numpy().ravel()
    fitted = np.polyval(np.polyfit(x.astype(float), truth.ravel(), 1), x)
    return decibels(torch.from_numpy(fitted), torch.from_numpy(truth.ravel()))


def _time(psf: str, shape: tuple[int, ...]) -> float:
    """Of the command, from a file to a file. The widefield optics are off, so they are fitted."""
    y, taps = scenes.imaged("dense", PSFS[psf], 500, shape, 0)[0], torch.from_numpy(PSFS[psf]).float()
    iterates = peer.plain(y - scenes.OFFSET, taps[None, None])
    ours, theirs = best_times(
        lambda: by_command(y[0, 0].numpy(), *FLAGS[psf]), lambda: [*map(len, islice(iterates, 20))], rounds=2
    )
    return 20 * ours / theirs


@torch.no_grad()
def measure() -> Rows:
    margins = []
    for index, (name, kind, peak) in enumerate(CASES):
        y, truth, psf = case(index)
        ours, theirs = decibels(restored(y, psf, ceiling=None), truth), best_stop(y, truth, psf)
        margins.append(ours - theirs)
        yield f"{name}, {kind}, {peak} photons, dB over it", ours - theirs, f"{ours:.2f} against {theirs:.2f}"
    yield "The mean margin, dB", fmean(margins), "≥ 1.8"
    yield "The least margin, dB", min(margins), "≥ 0"
    yield "bars.tif after a linear fit, dB", _bars(), "≥ 28.65"
    torch.set_num_threads(1)
    for psf, shape in product(PSFS, (SHAPE, (48, 192, 192))):
        yield f"Time in plain iterations, {psf}, {shape}", _time(psf, shape), "≤ 400"
