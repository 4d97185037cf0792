"""costa restore --ct on few views of a real tooth, beside TV at its best weight; and the centre, on simulations."""

import contextlib
import io
import json
import math
import re
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import torch
from torch import Tensor

from benchmarks.measuring import Rows
from benchmarks.mri import climbed
from costa.cli.main import run
from costa.datasets.locate import find_file
from costa.diagnosis.sinogram import find_centre
from costa.operators.parallel_beam import Geometry, ParallelBeam

TV_STEPS = 300


def ellipses(count: int, seed: int) -> np.ndarray:
    """Rows of x, y, two half axes, a turn and a density, for a unit disc: a body, and inclusions and holes in it."""
    rng = np.random.default_rng(seed)
    inner = rng.uniform((-0.4, -0.35, 0.01, 0.01, 0, -0.3), (0.5, 0.3, 0.15, 0.1, 3, 0.8), (count, 6))
    return np.vstack([(0.06, -0.04, 0.8, 0.65, 0.3, 1.0), inner])


def projected(shapes: np.ndarray, angles: np.ndarray, bins: int, centre: float, radius: float) -> np.ndarray:
    """(views, bins), by formula, with four rays to a bin. `radius` is the unit of the shapes, in bins."""
    t = ((np.arange(4 * bins) - 1.5) / 4 - centre) / radius
    total, angles = np.zeros((len(angles), len(t))), angles[:, None]
    for x, y, a, b, turn, density in shapes:
        reach = (a * np.cos(angles + turn)) ** 2 + (b * np.sin(angles + turn)) ** 2
        offset = t - x * np.cos(angles) + y * np.sin(angles)
        total += 2 * density * a * b / reach * np.sqrt((reach - offset**2).clip(0))
    return -np.log(np.exp(-total).reshape(len(angles), bins, 4).mean(2))


def attenuation(shapes: np.ndarray, side: int, radius: float) -> np.ndarray:
    """The image of those, per pixel."""
    steps = ((np.arange(4 * side) - 1.5) / 4 - side // 2) / radius
    image = np.zeros((4 * side, 4 * side))
    for x, y, a, b, turn, density in shapes:
        turned = (steps - x + 1j * (steps[:, None] - y)) * np.exp(-1j * turn)
        image += density * ((turned.real / a) ** 2 + (turned.imag / b) ** 2 < 1)
    return image.reshape(side, 4, side, 4).mean((1, 3)) / radius


def total_variation(sinogram: Tensor, geometry: Geometry, weight: float) -> Tensor:
    """The x ≥ 0 that minimizes ‖Ax − y‖² / 2side + weight · peak · TV(x), by Chambolle and Pock's method.

    A ramp filter sets the dual step, which speeds the run and leaves its solution as it is.
    """
    beam, side = ParallelBeam(geometry), geometry.side
    peak = sinogram.max() / (side / 2)
    y = sinogram[None] / (peak * side**0.5)
    ramp = (torch.fft.rfftfreq(geometry.bins).clamp(min=0.5 / side) * math.pi * side / len(sinogram)).clamp(max=1)
    balance = min(30 * weight, 1)
    x = ahead = torch.zeros(1, 1, side, side)
    dual, edges = torch.zeros_like(y), torch.zeros(2, side, side)
    for _ in range(TV_STEPS):
        spectrum = torch.fft.rfft(dual) + balance * ramp * torch.fft.rfft(beam.forward(ahead) / side**0.5 - y)
        dual = torch.fft.irfft(spectrum / (1 + balance * ramp), geometry.bins)
        edges = edges + balance / 8 * torch.stack([ahead[0, 0].roll(-1, dim) - ahead[0, 0] for dim in (0, 1)])
        edges = edges / (torch.hypot(*edges) / weight).clamp(min=1)
        gradient = beam.adjoint(dual) / side**0.5 + sum(edges[dim].roll(1, dim) - edges[dim] for dim in (0, 1))
        new = (x - gradient / (3 * balance)).clamp(min=0)
        x, ahead = new, 2 * new - x
    return peak * x


def _restored(scan: dict[str, np.ndarray]) -> tuple[Tensor, float]:
    """The slice, and the centre that was found."""
    with h5py.File("scan.h5", "w") as file:
        for name, array in scan.items():
            file[f"exchange/{name}"] = array
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        if run(["restore", "scan.h5", "-o", "slice.npy", "--ct", "--overwrite", "--json"]):
            raise SystemExit("costa restore failed")
    centre = re.findall(r"found at ([\d.]+)", " ".join(json.loads(printed.getvalue())["notes"]))[0]
    return torch.from_numpy(np.load("slice.npy"))[None, None], float(centre)


def _tooth(views: int) -> Rows:
    """Its first row. TV has the centre that we found, and the weight that is best for the held-out views."""
    with h5py.File(find_file("ct/tooth.h5")) as file:
        scan = {name: file[f"exchange/{name}"][:, :1] for name in ("data", "data_white", "data_dark")}
        degrees = file["exchange/theta"][()]
    used = np.isin(np.arange(len(degrees)), (np.arange(views) * len(degrees) / views).round())
    ours, centre = _restored(scan | {"data": scan["data"][used], "theta": degrees[used]})
    dark, flat = scan["data_dark"].mean(0), scan["data_white"].mean(0)
    sinogram, bins = torch.from_numpy(-np.log((scan["data"] - dark) / (flat - dark))[:, 0]), flat.shape[1]
    seen, held = (Geometry(torch.tensor(np.radians(degrees[at])).float(), bins, centre, bins) for at in (used, ~used))

    def error(x: Tensor) -> float:
        return ((ParallelBeam(held).forward(x)[0] - sinogram[~used]).norm() / sinogram[~used].norm()).item()

    peer = -climbed(lambda step: (-error(total_variation(sinogram[used], seen, 0.016 * 2**step)),))[0]
    figures = f"{error(ours):.2%}; TV {peer:.2%}; centre {centre:.2f}"
    yield f"Tooth, {views} views: error on the others, over TV's", error(ours) / peer, f"< 1; {figures}"


def _centres(name: str, views: int, degrees: float, radius: float) -> Rows:
    """With photon noise, a beam that flickers, uneven gains and three bad pixels. The tuning had other seeds."""
    angles, bins, errors = np.radians(np.arange(views) * degrees / views), 320, []
    for seed in range(100, 110):
        rng = np.random.default_rng(seed)
        centre, gains = bins / 2 + rng.uniform(-25, 25), rng.normal(1, 0.005, bins)
        gains[rng.integers(bins, size=3)] *= 0.7
        beam = 1e4 * gains * rng.normal(1, 0.003, (views, 1))
        counts = rng.poisson(beam * np.exp(-projected(ellipses(12, seed), angles, bins, centre, radius * bins)))
        errors.append(abs(find_centre(-np.log(counts / 1e4)[None], angles, radius > 0.5) - centre))
    yield f"Centre, {name}: worst of ten, in pixels", max(errors), "≤ 0.5"


@torch.no_grad()
def measure() -> Rows:
    yield from _centres("15 views", 15, 180, 0.38)
    yield from _centres("180 views", 180, 180, 0.38)
    yield from _centres("90 views of a whole turn", 90, 360, 0.38)
    yield from _centres("150 views of 150°", 150, 150, 0.38)
    yield from _centres("360 views, wider than the detector", 360, 180, 0.8)
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        for views in (15, 30, 60):
            yield from _tooth(views)
