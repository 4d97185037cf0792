"""costa restore --mri on spokes, a real spiral scan and a cine, beside bart pics at its best weight."""

import contextlib
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from benchmarks.measuring import Rows
from benchmarks.mri import PENALTIES, bart, best_pics, read, root_sum_of_squares, scores
from costa.datasets.locate import find_file, find_images
from costa.datasets.pictures import load_picture
from costa.operators.mri.calibration import estimate_maps
from costa.operators.mri.coils import to_kspace
from costa.operators.mri.noncartesian import NonCartesianCoils, Trajectory, about_the_echo, gridded_middle
from costa.operators.nufft import Nufft
from costa.restoration.files.mri.slices import solve_sets
from costa.restoration.method import Method

SIZE, SPIRAL_GRID, FRAMES = 128, 192, 12


def write_cfl(name: str, array: np.ndarray | Tensor) -> None:
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    Path(f"{name}.cfl").write_bytes(np.asarray(array, "<c8").tobytes(order="F"))


def _seconds(work: Callable[[], object]) -> float:
    """Of the processor, for the commands that it runs, with their start-up."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    work()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _restore(*flags: str) -> None:
    command = ["restore", "kspace.cfl", "-o", "ours.cfl", "--mri", "--overwrite", *flags]
    subprocess.run([sys.executable, "-m", "costa", *command], check=True, capture_output=True)


def _barts_maps(size: int, sets: int = 1) -> None:
    bart("nufft", "-i", "-d", f"{size}:{size}:1", "traj", "kspace", "images")
    bart("fft", "-u", 3, "images", "gridded")
    bart("ecalib", f"-m{sets}", "gridded", "maps")


def _radial(spokes: int, noise: float) -> Rows:
    bart("phantom", "-k", "-s", 8, "-x", SIZE, "full")
    truth = root_sum_of_squares(read("full"))
    bart("traj", "-r", "-x", 2 * SIZE, "-y", spokes, "wide")
    bart("scale", 0.5, "wide", "traj")
    bart("phantom", "-k", "-s", 8, "-t", "traj", "exact")
    bart("noise", "-s", 1, "-n", 2 * (noise * truth.max().item()) ** 2, "exact", "kspace")
    seconds, calibration = _seconds(lambda: _restore("--traj", "traj.cfl")), _seconds(lambda: _barts_maps(SIZE))
    ours, peer = scores(read("ours"), truth), best_pics(lambda image: scores(image, truth), "TV", "-t", "traj")
    pics = _seconds(lambda: bart("pics", "-S", "-i", 100, "-R", "T:3:0:0.001", "-t", "traj", "kspace", "maps", "peer"))
    name = f"bart phantom, {spokes} spokes, noise {noise:g}"
    yield f"{name}: dB over pics", ours[0] - peer[0], f"≥ 1; {ours[0]:.2f} dB; TV {peer[0]:.2f} dB"
    figures = f"{seconds:.1f} s; pics {pics:.1f} s, and its maps {calibration:.1f} s"
    yield f"{name}: time over BART's", seconds / (pics + calibration), f"≤ 3; {figures}"


def _spiral() -> Rows:
    """Every sixth shot is held out. Each image has its own maps, and the held-out noise is in both errors."""
    scan = np.load(find_file("mri/spiral_54_shots.npz"))
    kspace, points = torch.from_numpy(scan["kspace"]), torch.from_numpy(scan["trajectory"])
    held, grid = torch.arange(len(points)) % 6 == 3, (SPIRAL_GRID, SPIRAL_GRID)
    used = Trajectory(SPIRAL_GRID * points[~held], grid)
    write_cfl("kspace", kspace[:, ~held].permute(2, 1, 0)[None])
    write_cfl("traj", torch.nn.functional.pad(used.points, (0, 1)).permute(2, 1, 0))

    def score(coils: Tensor) -> tuple[float]:
        made = Nufft(points, grid).forward(coils)
        own = made[:, ~held].flatten()
        factor = own.vdot(kspace[:, ~held].flatten()) / own.vdot(own)  # BART has its own scale and sign
        return (20 * (kspace[:, held].norm() / (factor * made - kspace)[:, held].norm()).log10().item(),)

    def barts_coils(_: Tensor) -> Tensor:
        bart("fmac", "-s", 16, "peer", "maps", "coils")
        return read("coils")

    # As the command does it, which writes only the coils' combination.
    samples = kspace[:, ~held] / kspace.abs().max()
    centred, ramp = about_the_echo(samples, used)
    middle = gridded_middle(samples, centred)
    operator = NonCartesianCoils(centred, samples[0] != 0, estimate_maps(middle, (middle != 0).any(0))[None])
    (ours,) = score(ramp * operator.coil_images(solve_sets(samples, operator, Method(torch.device("cpu"))).x)[0])
    for sets, name in ((1, "one set"), (2, "two sets")):
        _barts_maps(SPIRAL_GRID, sets)
        (peer,) = max(best_pics(lambda x: score(barts_coils(x)), each, "-e", "-t", "traj") for each in PENALTIES)
        yield (
            f"Real spirals: held-out shots, dB over pics with {name}",
            ours - peer,
            f"> 0; {ours:.2f} dB; pics {peer:.2f} dB",
        )


def _cine() -> Rows:
    """A chest whose middle beats. The frames take every fourth line in turn, and have no full middle."""
    image = interpolate(load_picture(find_images("chest100")[-2], colours=1), (SIZE, SIZE), mode="area")
    places = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, SIZE)] * 2, indexing="xy"), dim=-1)
    beat = 0.3 * (2 * torch.pi * torch.arange(FRAMES) / FRAMES).sin().view(-1, 1, 1, 1)
    moved = places * (1 + beat * (-places.square().sum(-1, keepdim=True) / 0.15).exp())
    truth = grid_sample(image.expand(FRAMES, -1, -1, -1) / image.max(), moved, align_corners=True)[:, 0]
    bart("phantom", "-S", 8, "-x", SIZE, "coils")
    maps = read("coils") / torch.linalg.vector_norm(read("coils"), dim=0)
    full = to_kspace(maps[:, None] * torch.polar(truth, places.sum(-1)))
    full += 0.01 * 2**0.5 * torch.randn(full.shape, dtype=full.dtype, generator=torch.Generator().manual_seed(0))
    kspace = full * ((torch.arange(FRAMES)[:, None] + torch.arange(SIZE)) % 4 == 0)[:, None]
    write_cfl("kspace", kspace.permute(2, 3, 0, 1).reshape(SIZE, SIZE, 1, 8, *[1] * 6, FRAMES))
    _restore()
    bart("avg", "-w", 1024, "kspace", "mean")
    bart("ecalib", "-m1", "mean", "maps")

    def score(series: Tensor) -> tuple[float, float]:
        return scores(series.flatten(0, 1), truth.flatten(0, 1))

    ours, peer = score(read("ours"))[0], best_pics(score, "-R T:1027:0:{}")[0]
    yield "Cine, ×4: dB over pics with TV in space and time", ours - peer, f"≥ 0; {ours:.2f} dB; TV {peer:.2f} dB"


@torch.no_grad()
def measure() -> Rows:
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield from _radial(64, 0)
        yield from _radial(32, 0.01)
        yield from _spiral()
        yield from _cine()
