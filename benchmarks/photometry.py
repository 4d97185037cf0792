"""Whether restored stars can be measured: their flux, the total light, and false sources in pure noise."""

import numpy as np
import torch
from astropy.io import fits
from scipy import ndimage

from benchmarks.measuring import Rows, restored
from benchmarks.photon_limited import scenes
from costa.datasets.locate import find_file

WIDTH, SKY, APERTURE, EACH = 1.6, 100.0, 6, 20
# The first is ten times its error, for the best of estimators.
FLUXES = (600, 2_000, 1e4, 1e5, 1e6)


def _restored(y: np.ndarray, psf: np.ndarray) -> np.ndarray:
    image, taps = (torch.from_numpy(each.astype(np.float32)) for each in (y, psf / psf.sum()))
    return restored(image[None, None], taps, ceiling=None)[0, 0].double().numpy()


def _observed(light: np.ndarray, seed: int) -> np.ndarray:
    return scenes.exposed(light, np.random.default_rng(seed))[0, 0].double().numpy()


def _aperture_fluxes(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    rows, columns = np.indices(image.shape)
    above = image - np.median(image)
    return np.array([above[np.hypot(rows - row, columns - column) < APERTURE].sum() for row, column in places])


def _real_faint_stars() -> float:
    """The median flux, over that in the input, of stars with a signal to noise of 10 to 30."""
    y, fine = (fits.getdata(find_file(f"sky/spitzer{name}.fits")).astype(float) for name in ("", "_psf_oversampled"))
    y = np.nan_to_num(y, nan=np.nanmedian(y))
    x = _restored(y, ndimage.convolve(fine, np.outer(*[[0.5, 1, 1, 1, 0.5]] * 2))[::4, ::4].clip(0))
    noise, sky = 1.48 * np.median(abs(np.diff(y))) / 2**0.5, ndimage.median_filter(y, 15)
    before, after = (49 * ndimage.uniform_filter(image - sky, 7) for image in (y, x))
    faint = (y == ndimage.maximum_filter(y, 7)) & (before > 70 * noise) & (before < 210 * noise)
    return float(np.median(after[faint] / before[faint]))


@torch.no_grad()
def measure() -> Rows:
    psf, fluxes = scenes.bell(WIDTH, WIDTH), np.repeat(FLUXES, EACH)
    for name, last in (("", FLUXES[-1]), (", beside a star of 3e7", 3e7)):
        fluxes[-1] = last
        light, places = scenes.star_field(fluxes, WIDTH, SKY, 0)
        x = _restored(y := _observed(light, 1), psf)
        for flux, ratios in zip(FLUXES, (_aperture_fluxes(x, places) / fluxes).reshape(-1, EACH), strict=True):
            yield f"Median flux of stars of {flux:g}{name}", np.median(ratios), "0.9 to 1.1"
        background = scenes.OFFSET + SKY
        yield (
            f"Light above the sky{name}, % off",
            100 * ((x - background).sum() / (y - background).sum() - 1),
            "within 1",
        )
        yield f"The darkest pixel{name}, in σ of the sky", (x.min() - background) / SKY**0.5, ""
    for sky in (0.2, 5, 1000):
        noise = (sky + scenes.READ**2) ** 0.5
        y = _observed(np.full((512, 512), sky), 2)
        x = restored(
            torch.from_numpy(y).float()[None, None], torch.from_numpy(psf).float(), ceiling=None, solver="counted"
        )
        yield (
            f"The brightest pixel in pure noise of {sky:g} photons, in σ",
            (x.max() - x.median()).item() / noise,
            "< 5",
        )
    yield "Median flux of faint stars in a real field", _real_faint_stars(), "0.9 to 1.1"
