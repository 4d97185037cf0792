"""Makes docs/images/microscopy.png and astronomy.png from simulation: `python -m benchmarks.manual_figures`."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import signal
from skimage.draw import line

from benchmarks.measuring import by_command
from costa.images.figures import save_figure
from costa.images.tensors import stretched
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.microscope.diffraction import microscope_psf
from costa.operators.kernels.microscope.objective import objective_of

FOLDER = Path(__file__).parents[1] / "docs" / "images"
OPTICS, SPACING = "widefield:NA=1.4,wavelength=520", (0.2, 0.08, 0.08)


def _cell(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    """A nuclear envelope, with filaments and spots around it."""
    z, y, x = (np.indices(shape).T - np.divide(shape, 2)).T
    scene = 1.5 * np.exp(-(((np.sqrt((z / 8) ** 2 + (y / 24) ** 2 + (x / 32) ** 2) - 1) / 0.05) ** 2))
    for _ in range(14):
        turns = rng.normal(0, 1, 3) + rng.normal(0, 0.03, (500, 3)).cumsum(0)
        steps = 0.3 * turns / np.linalg.norm(turns, axis=1, keepdims=True) * (0.15, 1, 1)
        path = np.rint(rng.uniform(0.25, 0.75, 3) * shape + steps.cumsum(0)).astype(int)
        np.add.at(scene, tuple(path[((path >= 0) & (path < shape)).all(1)].T), 2)
    scene[*(rng.uniform(0.1, 0.9, (40, 3)) * shape).astype(int).T] += 25
    return scene


def widefield_stack(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """And its truth."""
    truth = 700 * _cell(rng, shape := (32, 96, 128))
    psf = microscope_psf(objective_of(OPTICS, {})[0], tuple(1000 * step for step in SPACING), shape)
    return rng.poisson(signal.fftconvolve(truth, psf, "same").clip(min=0) + 20), truth


def microscopy(rng: np.random.Generator) -> Figure:
    y, truth = widefield_stack(rng)
    x = by_command(y.astype(np.uint16), "--kernel", OPTICS, "--spacing", ",".join(map(str, SPACING)))
    figure = Figure(figsize=(10, 4.9), layout="constrained")
    columns = figure.subplots(2, 3, height_ratios=(96, 80)).T
    for (above, beside), (name, volume) in zip(columns, {"input": y, "result": x, "truth": truth}.items(), strict=True):
        views = ((above, "xy", volume[14:19].max(0), 1), (beside, "xz", volume[:, 46:51].max(1), 2.5))
        for ax, plane, view, aspect in views:
            ax.imshow(view, cmap="gray", aspect=aspect, vmax=np.quantile(view, 0.995))
            ax.set_title(f"{name}, {plane}", fontsize=10)
            ax.axis("off")
    return figure


def astronomy(rng: np.random.Generator) -> Figure:
    rows, columns = np.indices((200, 200)) - 100
    radius, angle = np.hypot(1.4 * rows, columns) + 1, np.arctan2(1.4 * rows, columns)
    truth = 900 * np.exp(-radius / 14) * (1 + np.cos(2 * angle - 7 * np.log(radius))) ** 2
    truth[*rng.integers(200, size=(2, 150))] += 10 ** rng.uniform(3, 5.5, 150)
    y = rng.poisson(signal.fftconvolve(truth, load_kernel("moffat:3.5,3"), "same").clip(min=0) + 300)
    y[line(30, 140, 52, 171)] += 3000
    y[:, 45] = 0
    images = {"input": y, "result": by_command(y.astype(np.uint16), "--kernel", "stars"), "truth": truth + 300}
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for ax, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        ax.imshow(stretched(torch.from_numpy(image), torch.from_numpy(y)), cmap="gray", vmin=0, vmax=1)
        ax.set_title(name, fontsize=10)
        ax.axis("off")
    return figure


if __name__ == "__main__":
    for draw in (microscopy, astronomy):
        save_figure(draw(np.random.default_rng(0)), FOLDER / f"{draw.__name__}.png")
