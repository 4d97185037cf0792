"""costa restore --mri with no maps, beside bart ecalib and bart pics at its best regularizer and weight."""

import contextlib
import io
import shutil
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from skimage.metrics import structural_similarity
from torch.nn.functional import interpolate

from benchmarks.measuring import Rows
from costa.cli.main import run
from costa.datasets.locate import find_file, find_images
from costa.datasets.pictures import load_picture
from costa.operators.mri.calibration import calibration_window, estimate_maps
from costa.operators.mri.coils import to_image, to_kspace
from costa.restoration.files.mri.bart import read_cfl

SIZE, CALIBRATION, NOISE = 160, 20, 0.01
PENALTIES = {"wavelets": ("-R", "W:3:0:{}"), "TV": ("-R", "T:3:0:{}")}


def bart(*arguments: object) -> None:
    subprocess.run(["bart", *map(str, arguments)], check=True, capture_output=True)


def read(name: str) -> torch.Tensor:
    """(H, W), or (coils, H, W)."""
    array = torch.from_numpy(read_cfl(Path(f"{name}.cfl")).squeeze().copy())
    return array.permute(2, 0, 1) if array.ndim == 3 else array


def write(name: str, coils: torch.Tensor) -> None:
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{coils.shape[1]} {coils.shape[2]} 1 {len(coils)}\n")
    coils.cfloat().permute(0, 2, 1).contiguous().numpy().tofile(f"{name}.cfl")


def root_sum_of_squares(kspace: torch.Tensor) -> torch.Tensor:
    return torch.linalg.vector_norm(to_image(kspace), dim=0)


def lines(size: int, acceleration: float) -> torch.Tensor:
    """The middle, and others at random, more of them near it."""
    distance = (torch.arange(size) - size // 2).abs()
    keys = torch.rand(size, generator=torch.Generator().manual_seed(0)) * (distance + size / 8)
    chosen = keys.masked_fill(distance <= CALIBRATION // 2, -1).argsort()[: round(size / acceleration)]
    return torch.zeros(size, dtype=torch.bool).index_fill(0, chosen, True)


def _poisson_discs(acceleration: float) -> torch.Tensor:
    spread = acceleration**0.5 * 0.9
    bart("poisson", "-Y", SIZE, "-Z", SIZE, "-y", spread, "-z", spread, "-C", CALIBRATION, "-e", "mask")
    return read("mask") != 0


def scores(image: torch.Tensor, truth: torch.Tensor) -> tuple[float, float]:
    """PSNR and SSIM of the magnitude, after the best scaling."""
    image, truth = image.abs().double(), truth.double() / truth.max()
    image = image * (image * truth).sum() / image.square().sum()
    similarity = structural_similarity(image.numpy(), truth.numpy(), data_range=1)
    return -10 * (image - truth).square().mean().log10().item(), float(similarity)


def climbed(score: Callable[[int], tuple[float, ...]]) -> tuple[float, ...]:
    """The best score. The step, a weight's power of 2, climbs from 0 until both neighbours are worse."""
    at, best = cache(score), 0
    while (better := max((best, best - 1, best + 1), key=at)) != best and abs(best) < 10:
        best = better
    return at(best)


def best_pics(score: Callable[[torch.Tensor], tuple[float, ...]], penalty: str, *flags: str) -> tuple[float, ...]:
    """From the files kspace and maps."""

    def at(step: int) -> tuple[float, ...]:
        words = [word.format(0.004 * 2**step) for word in PENALTIES.get(penalty, penalty.split())]
        bart("pics", "-S", "-i", 100, *words, *flags, "kspace", "maps", "peer")
        return score(read("peer"))

    return climbed(at)


def _restore(kspace: torch.Tensor, *flags: str) -> torch.Tensor:
    write("kspace", kspace)
    bart("ecalib", "-m1", "kspace", "maps")
    with contextlib.redirect_stdout(io.StringIO()):
        if run(["restore", "kspace.cfl", "-o", "ours.cfl", "--mri", "--overwrite", *flags]):
            raise SystemExit("costa restore failed")
    return read("ours")


def _against_truth(name: str, full: torch.Tensor, truth: torch.Tensor, mask: torch.Tensor, target: str) -> Rows:
    ours = scores(_restore(full * mask), truth)
    peer, penalty = max((best_pics(lambda image: scores(image, truth), each), each) for each in PENALTIES)
    figures = f"{ours[0]:.2f} dB, SSIM {ours[1]:.3f}; {penalty} {peer[0]:.2f} dB, SSIM {peer[1]:.3f}"
    yield f"{name}, ×{1 / mask.float().mean():.1f}: dB over pics", ours[0] - peer[0], f"{target}; {figures}"


def _scanned(file: Path) -> tuple[torch.Tensor, torch.Tensor]:
    """A real slice under BART's eight coils, with a phase that is smooth but for some ripples."""
    random = torch.Generator().manual_seed(0)
    image = interpolate(load_picture(file, colours=1), (SIZE, SIZE), mode="area")[0, 0]
    smooth, ripples = (
        interpolate(torch.randn(1, 1, n, n, generator=random), SIZE, mode="bicubic")[0, 0] for n in (3, 30)
    )
    bart("phantom", "-S", 8, "-x", SIZE, "coils")
    maps, image = read("coils"), image / image.max()
    full = to_kspace(maps / torch.linalg.vector_norm(maps, dim=0) * torch.polar(image, smooth + 0.1 * ripples))
    return full + NOISE * 2**0.5 * torch.randn(full.shape, dtype=full.dtype, generator=random), image


def _real_scan() -> Rows:
    """It has no truth, so a tenth of its samples is held out. Their own noise is part of both errors."""
    kspace = torch.from_numpy(np.load(find_file("mri/eight_coils.npy")))
    measured = kspace[0] != 0
    held = torch.rand(measured.shape, generator=torch.Generator().manual_seed(1)) < 0.1
    held &= measured & (calibration_window(measured, 12) < 1e-6)

    def score(maps: torch.Tensor, image: torch.Tensor) -> tuple[float]:
        made = to_kspace(maps * image)
        own, given = made[:, measured & ~held].flatten(), kspace[:, measured & ~held].flatten()
        factor = own.vdot(given) / own.vdot(own)  # BART has its own scale and sign
        return (-10 * (factor * made - kspace)[:, held].abs().square().mean().log10().item(),)

    write("our_maps", maps := estimate_maps(kspace, measured, sets=1))
    (ours,) = score(maps, _restore(kspace * ~held, "--maps", "our_maps.cfl"))
    (peer,) = max(best_pics(lambda image: score(read("maps"), image), penalty) for penalty in PENALTIES)
    yield "Real eight coils: held-out samples, dB over pics", ours - peer, "≥ 0"


@torch.no_grad()
def measure() -> Rows:
    if not shutil.which("bart"):
        raise SystemExit("this suite needs BART, as Debian's package bart has it")
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        bart("phantom", "-k", "-s", 8, "-x", 128, "phantom")
        full = read("phantom")
        yield from _against_truth("bart phantom, lines", full, root_sum_of_squares(full), lines(128, 3), "≥ 0")
        masks = [("lines", lines(SIZE, acceleration)) for acceleration in (4, 6)]
        masks += [("Poisson discs", _poisson_discs(acceleration)) for acceleration in (4, 8)]
        # The head's slice is from a volume that the network trains on. The chest's is not trained on.
        for part, file in (("Head", find_file("brain_t1/slice_200.png")), ("Chest", find_images("chest100")[-1])):
            full, truth = _scanned(file)
            for name, mask in masks:
                yield from _against_truth(f"{part}, {name}", full, truth, mask, "≥ 1")
        yield from _real_scan()
