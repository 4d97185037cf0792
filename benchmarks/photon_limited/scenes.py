"""Volumes and star fields with their truth."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal, special
from torch import Tensor

GROUND, OFFSET, READ = 10.0, 100.0, 1.5


def widefield(planes: int = 25, side: int = 33) -> np.ndarray:
    """Born and Wolf's model, for NA 1.2 in water at 520 nm, with voxels of 250 × 100 × 100 nm."""
    z, radius = 250 * (np.arange(planes) - planes // 2), 100 * np.hypot(*np.indices((side, side)) - side // 2)
    rho, k = (np.arange(200) + 0.5) / 200, 2 * np.pi / 520
    field = special.j0(k * 1.2 * radius[..., None] * rho) * rho @ np.exp(0.5j * k * 1.2**2 / 1.33 * np.outer(rho**2, z))
    light = np.moveaxis(abs(field) ** 2, 2, 0)
    return light / light.sum()


def bell(*widths: float) -> np.ndarray:
    spot = np.zeros([2 * round(4 * width) + 1 for width in widths])
    spot[tuple(length // 2 for length in spot.shape)] = 1
    return ndimage.gaussian_filter(spot, widths, mode="constant")


def volume(kind: str, shape: tuple[int, int, int], rng: np.random.Generator) -> np.ndarray:
    scene, size = np.zeros(shape), np.array(shape)
    if kind == "sparse":
        count = scene.size // 2500
        scene[tuple(rng.integers(size, size=(count, 3)).T)] = rng.uniform(0.3, 1, count)
        return ndimage.gaussian_filter(scene, 0.5)
    if kind == "filaments":
        for _ in range(scene.size // 10_000):
            t = np.linspace(0, 1, 800)[:, None]
            first, middle, last = rng.random((3, 3)) * (size - 1)
            scene[tuple(np.rint((1 - t) ** 2 * first + 2 * t * (1 - t) * middle + t**2 * last).astype(int).T)] = 1
        return ndimage.gaussian_filter(scene, 0.6)
    cells, grain = (ndimage.gaussian_filter(rng.normal(size=shape), width) for width in ((3, 6, 6), (0.8, 1.5, 1.5)))
    return ndimage.gaussian_filter(1.0 * (cells > 0), 0.7) * np.exp(0.4 * grain / grain.std())


def exposed(light: np.ndarray, rng: np.random.Generator) -> Tensor:
    """(1, 1, …), in photons on a camera's offset."""
    y = OFFSET + rng.poisson(light.clip(0)) + READ * rng.normal(size=light.shape)
    return torch.from_numpy(y).float()[None, None]


def imaged(kind: str, psf: np.ndarray, peak: float, shape: tuple[int, ...], seed: int) -> tuple[Tensor, Tensor]:
    """y and the truth. The scene goes on beyond every border."""
    rng = np.random.default_rng(seed)
    scene = volume(kind, tuple(np.array(shape) + psf.shape - 1), rng)
    light = signal.fftconvolve(scene, psf, "valid")
    truth = scene[tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, shape, strict=True))]
    factor = peak / light.max()
    return exposed(GROUND + factor * light, rng), torch.from_numpy(OFFSET + GROUND + factor * truth).float()[None, None]


def star_field(fluxes: np.ndarray, width: float, sky: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The light of stars on a square grid, each between pixels, and their places."""
    rng, count = np.random.default_rng(seed), int(np.ceil(len(fluxes) ** 0.5))
    places = (
        24 * np.stack(np.divmod(rng.permutation(len(fluxes)), count), 1) + 12 + rng.uniform(-2, 2, (len(fluxes), 2))
    )
    down, across = np.exp(-((np.arange(24 * count) - places.T[..., None]) ** 2) / (2 * width**2))
    return sky + (down.T * fluxes / (2 * np.pi * width**2)) @ across, places


def aberrated(na: float, stretch: float = 1.0, spherical: float = 0.0, planes: int = 47, side: int = 191) -> np.ndarray:
    """Debye's scalar integral in oil at 520 nm, with voxels of 300 × 110 × 110 nm. `spherical` is waves at the rim."""
    rho, k, n = (np.arange(300) + 0.5) / 300, 2 * np.pi / 520, 1.515
    cosine, z = np.sqrt(1 - (na / n * rho) ** 2), 300 / stretch * (np.arange(planes) - planes // 2)
    phases = k * n * np.outer(cosine, z) + 2 * np.pi * spherical * (rho**4 - rho**2)[:, None]
    radii = np.arange(0, 80 * side, 10)
    profiles = abs(special.j0(k * na * np.outer(radii, rho)) * rho / np.sqrt(cosine) @ np.exp(1j * phases)) ** 2
    fine = 110 / 3 * np.hypot(*np.indices((3 * side, 3 * side)) - 3 * side // 2)
    light = np.stack([np.interp(fine, radii, each).reshape(side, 3, side, 3).sum((1, 3)) for each in profiles.T])
    return light / light.sum()


class Cell(NamedTuple):
    y: np.ndarray
    places: np.ndarray  # of the spots
    fluxes: np.ndarray
    outside: np.ndarray  # where the nucleus is not near


def spots_beside_a_body(psf: np.ndarray, seed: int, cytoplasm: float = 300) -> Cell:
    """The nucleus is 80 times as bright as the cytoplasm. Each spot stands 8 to 24 deviations over the noise."""
    rng, shape = np.random.default_rng(seed), (24, 96, 96)
    axes = np.ogrid[: shape[0], : shape[1], : shape[2]]
    centre, radii = rng.uniform((10, 30, 30), (14, 66, 66)), rng.uniform((4, 14, 14), (7, 24, 24))
    distance = np.sqrt(sum(((axis - at) / radius) ** 2 for axis, at, radius in zip(axes, centre, radii, strict=True)))
    chromatin = np.exp(4 * ndimage.gaussian_filter(rng.normal(size=shape), (1, 2, 2)))
    cell = cytoplasm * ((abs(axes[0] - 11.5) < 9) + 79 * (distance < 1) * chromatin)
    haze = GROUND + signal.fftconvolve(cell, psf, "same")
    grid = np.mgrid[7:18:10, 8:90:11, 8:90:11].reshape(3, -1).T
    grid = grid + rng.integers(-1, 2, grid.shape)
    outside = ndimage.minimum_filter(distance, (5, 11, 11)) > 1
    places = rng.permutation(grid[outside[*grid.T]])[:40]
    fluxes = rng.uniform(8, 24, len(places)) * np.sqrt(haze[*places.T] + READ**2) / psf.max()
    spots = np.zeros(shape)
    spots[*places.T] = fluxes
    return Cell(exposed(haze + signal.fftconvolve(spots, psf, "same"), rng)[0, 0].numpy(), places, fluxes, outside)
