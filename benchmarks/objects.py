"""What scientists count in photon-limited data, beside Richardson–Lucy: spots, false sources, flux and rings."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
import torch
from astropy.io import fits
from scipy import ndimage, signal

import costa
from benchmarks import volumes
from benchmarks.measuring import Rows, by_command
from benchmarks.photon_limited import counting, peer, scenes
from costa.datasets.locate import find_file
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.restoration.result import Restoration

OPTICS = ("--kernel", "widefield:NA=1.4,wavelength=520,immersion=1.515", "--spacing", "0.3,0.11,0.11")
NUCLEI = ("--kernel", "widefield:NA=1.45,wavelength=461,immersion=1.512", "--spacing", "0.3,0.13,0.13")
TRUE_OPTICS = {
    "as stated": (1.4,),
    "with 0.8 of the NA": (1.12,),
    "1.2 times as long": (1.4, 1.2),
    "0.8 times as long": (1.4, 0.8),
    "with spherical aberration": (1.4, 1.0, 2.0),
}
SEEING = "moffat:3.5,3"
# For a plane and for a volume, as deconwolf has it.
PEER_ITERATIONS = {2: 20, 3: 50}
# A spot is kept, and a peak elsewhere is a false one, with this share of the flux.
KEPT = 0.4


def richardson_lucy(y: np.ndarray, psf: np.ndarray, offset: float = scenes.OFFSET) -> np.ndarray:
    """Accelerated, and told the camera's offset."""
    image, taps = (torch.tensor(each, dtype=torch.float32)[None, None] for each in (y - offset, psf))
    return next(islice(peer.accelerated(image, taps, 1e-3), PEER_ITERATIONS[y.ndim] - 1, None))[0, 0].numpy() + offset


def spot_counts(x: np.ndarray, cell: scenes.Cell) -> tuple[np.ndarray, np.ndarray, int]:
    """Each spot's share of its flux and the error of its place; and the false spots."""
    fluxes, errors = counting.measured(x, cell.places)
    others = counting.peaks(x, cell.outside & counting.far_from(cell.places, x.shape, 4))
    false = (counting.measured(x, others)[0] > KEPT * np.median(cell.fluxes)).sum() if len(others) else 0
    return fluxes / cell.fluxes, errors, int(false)


def _spots() -> Rows:
    stated = scenes.aberrated(1.4)[:, 48:-48, 48:-48]
    for seed, (name, optics) in enumerate(TRUE_OPTICS.items()):
        cell = scenes.spots_beside_a_body(scenes.aberrated(*optics), seed)
        results = by_command(cell.y, *OPTICS), richardson_lucy(cell.y, stated)
        (shares, errors, false), theirs = (spot_counts(x, cell) for x in results)
        peer_kept = 100 * (theirs[0] > KEPT).mean()
        yield f"Spots kept, %, with the PSF {name}", 100 * (shares > KEPT).mean(), f"≥ 90; RL {peer_kept:.0f}"
        yield "  their median flux", np.median(shares), f"0.7 to 1.3; RL {np.median(theirs[0]):.2f}"
        yield "  the median error of their centroids, pixels", np.median(errors), f"RL {np.median(theirs[1]):.2f}"
        yield "  false spots", false, f"RL {theirs[2]}"


def _skies(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    yield "white", rng.normal(size=(384, 384))
    yield "resampled", ndimage.zoom(rng.normal(size=(192, 192)), 2, order=3)
    red = rng.normal(size=(384, 384)) * (np.indices((384, 384)) % 2 == 0).all(0)
    yield "debayered", ndimage.shift(ndimage.convolve(red, np.outer([1, 2, 1], [1, 2, 1]) / 4), (0.3, 0.4), mode="wrap")


def _false_sources() -> Rows:
    rng, psf = np.random.default_rng(0), load_kernel(SEEING).numpy()
    stars, places = np.zeros((384, 384)), rng.integers(16, 368, (12, 2))
    stars[*places.T] = 10 ** rng.uniform(3.5, 5, 12)
    empty = counting.far_from(places, stars.shape, 14)
    for name, noise in _skies(rng):
        y = 300 + signal.fftconvolve(stars, psf, "same") + 10 * noise / noise.std()
        had, ours, theirs = (
            ndimage.label(empty & (x > 350))[1]
            for x in (y, by_command(y, "--kernel", SEEING), richardson_lucy(y, psf, 0))
        )
        yield f"False 5σ sources under {name} noise", ours, f"≤ {had}; RL {theirs}"


def _rings() -> Rows:
    rng, psf = np.random.default_rng(1), load_kernel(SEEING).numpy()
    wisps = ndimage.gaussian_filter(rng.normal(size=(224, 224)), 14)
    nebula = 800 * np.exp(0.6 * wisps / wisps.std())
    places = np.mgrid[22:210:30, 22:210:30].reshape(2, -1).T + rng.integers(-5, 6, (49, 2))
    stars = np.zeros_like(nebula)
    stars[*places.T] = 10 ** rng.uniform(4, 5.7, len(places))
    y = scenes.exposed(ndimage.convolve(nebula + stars, psf), rng)[0, 0].numpy()
    results = [x - scenes.OFFSET for x in (by_command(y, "--kernel", SEEING), richardson_lucy(y, psf))]
    ours, theirs = (counting.ring_depths(x, nebula, places) for x in results)
    yield "Stars on a nebula with a ring under 0.7 of it, of 49", (ours < 0.7).sum(), f"RL {(theirs < 0.7).sum()}"
    yield "  the median depth of all", np.median(ours), f"RL {np.median(theirs):.2f}"


def _injected(name: str, y: np.ndarray, flags: tuple[str, ...]) -> Rows:
    """Sources of 10σ, through the PSF that the command finds. What they add to the result is measured."""
    with TemporaryDirectory() as folder:
        before = by_command(y, *flags, "--save-kernel", str(file := Path(folder, "psf.npy")))
        psf = np.load(file)
    rng, sources = np.random.default_rng(2), np.zeros(y.shape)
    grid = np.mgrid[*(slice(12, length - 12, 16) for length in y.shape)].reshape(y.ndim, -1).T
    places = rng.permutation(grid)[:40]
    noise = ndimage.uniform_filter(abs(ndimage.convolve1d(y, [1, -2, 1])), 7) * (np.pi / 12) ** 0.5
    sources[*places.T] = fluxes = 10 * noise[*places.T] / psf.max()
    with_sources = y + signal.fftconvolve(sources, psf, "same")
    offset = 0.9 * y.min() if y.min() > 0 else y.min()
    added = by_command(with_sources, *flags) - before
    added_by_peer = richardson_lucy(with_sources, psf, offset) - richardson_lucy(y, psf, offset)
    (shares, errors), (theirs, _) = (counting.measured(each, places) for each in (added, added_by_peer))
    shares, theirs = shares / fluxes, theirs / fluxes
    yield (
        f"Sources kept, %, of 40 put into {name}",
        100 * (shares > KEPT).mean(),
        f"RL {100 * (theirs > KEPT).mean():.0f}",
    )
    yield "  their median flux", np.median(shares), f"RL {np.median(theirs):.2f}"
    yield "  the median error of their centroids, pixels", np.median(errors), ""


def _python(y: torch.Tensor, psf: torch.Tensor) -> Restoration:
    return costa.restore(y, Convolution(Kernel.of(psf), tuple(y.shape[2:])))


def _standard_errors() -> Rows:
    """Over all voxels, and over the brightest hundredth of the result."""
    everywhere, bright = [], []
    for index in (0, 4, 8, 10, 14, 15):
        y, truth, psf = volumes.case(index)
        result = _python(y, psf)
        within = (result.x - truth).abs() < 2 * result.uncertainty
        everywhere.append(100 * within.float().mean().item())
        bright.append(100 * within[result.x > result.x.quantile(0.99)].float().mean().item())
    for name, shares in (("Voxels", everywhere), ("Bright voxels", bright)):
        spread = f"{min(shares):.0f} to {max(shares):.0f} by volume"
        yield f"{name} within two standard errors of the truth, %", np.mean(shares), f"90 to 98; {spread}"
    turned = _python(y.flip(3, 4), psf.flip(1, 2)).x.flip(3, 4)
    yield (
        "A stack turned by 180°, RMS difference, %",
        100 * ((turned - result.x).norm() / result.x.std()).item() / y.numel() ** 0.5,
        "≤ 2",
    )


@torch.no_grad()
def measure() -> Rows:
    yield from _spots()
    yield from _false_sources()
    yield from _rings()
    yield from _standard_errors()
    yield from _injected("nuclei.tif", tifffile.imread(find_file("volumes/nuclei.tif")).astype(float), NUCLEI)
    plate = fits.getdata(find_file("sky/eso085-030.fits")).astype(float)
    yield from _injected("eso085-030.fits", plate, ("--kernel", "stars"))
