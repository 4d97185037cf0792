"""`converge` around good and bad black boxes, beside p and the vanilla peak, which are picked with the clean image."""

from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import torch
from deepinv.physics import Inpainting
from torch import Tensor

import costa
from benchmarks.measuring import Rows, third_party, validation_crops
from costa.datasets.locate import find_images
from costa.datasets.pictures import load_picture
from costa.images.metrics import psnr
from costa.operators.filling import filled
from costa.simulation.problem import Problem
from costa.simulation.simulated import Simulated
from costa.solvers.operators import Solver
from costa.stabilizer.loop import iterate


class BlackBox(NamedTuple):
    problem: str
    solver: Solver
    denoiser: str
    collapses: bool = False


WEIGHTS = {"dncnn": "dncnn_sigma2_color", "ffdnet": "ffdnet_color"}
BLACK_BOXES = {
    "PGD 1.9, DnCNN": BlackBox("blur", Solver("pgd", gamma=1.9), "dncnn", collapses=True),
    "PGD 2.6, FFDNet": BlackBox("blur", Solver("pgd", gamma=2.6, sigma=5 / 255), "ffdnet", collapses=True),
    "PGD 1.9, FFDNet": BlackBox("blur", Solver("pgd", gamma=1.9, sigma=5 / 255), "ffdnet"),
    "HQS 5, FFDNet": BlackBox("blur", Solver("hqs", rho=5, sigma=5 / 255), "ffdnet"),
    "HQS 5, compact": BlackBox("blur", Solver("hqs", rho=5, sigma=0.025), "compact"),
    "PGD 1, compact": BlackBox("MRI", Solver("pgd", sigma=0.03), "compact"),
    "PGD 1.5, compact": BlackBox("inpainting", Solver("pgd", gamma=1.5, sigma=0.03), "compact"),
}
VANILLA_STEPS = {"blur": 60, "MRI": 150, "inpainting": 150}
# Vanilla has got there once it is this near its peak, in dB.
THERE = 0.01


def _cases(problem: str, count: int, size: int) -> list[Simulated]:
    """The rules of `converge` were chosen on other crops and slices."""
    crops = validation_crops(count, size)
    if problem == "blur":
        return [Problem(f"motion:{k}").measure(clean, k) for k, clean in enumerate(crops)]
    if problem == "MRI":
        slices = [load_picture(file, size, 1, size) for file in find_images("chest100")[-count:]]
        return [Problem(acceleration=4, noise=0.005).measure(clean, k) for k, clean in enumerate(slices)]
    torch.manual_seed(0)
    cases = []
    for clean in crops:
        physics = Inpainting(clean.shape[1:], 0.5)
        y = physics.A(clean + 0.02 * torch.randn_like(clean))
        cases.append(Simulated(clean, physics, y, 0.02, filled(y, physics.mask > 0)))
    return cases


def _past_its_peak(clean: Tensor) -> Callable[[Tensor], bool]:
    """A run that has fallen a decibel is collapsing, and need not go on."""
    seen: list[float] = []

    def watch(x: Tensor) -> bool:
        seen.append(psnr(x, clean).item())
        return seen[-1] < max(seen) - 1

    return watch


@torch.no_grad()
def measure(images: int = 8, size: int = 64) -> Rows:
    for name, box in BLACK_BOXES.items():
        weights = WEIGHTS.get(box.denoiser)
        denoiser = third_party(box.denoiser, weights) if weights else costa.load_denoiser(box.denoiser)
        own, peaks, vanilla_calls, runs = [], [], [], []
        for m in _cases(box.problem, images, size):
            anchor = costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise)
            operator, p = box.solver.operator(denoiser, m.data, m.noise), anchor.fixed_point()
            steps, watch = VANILLA_STEPS[box.problem], _past_its_peak(m.clean)
            curve = iterate(operator, m.x0, steps, p=p, reference=m.clean, watch=watch).psnr.flatten()
            own.append(psnr(p, m.clean).item())
            peaks.append(curve.max().item())
            vanilla_calls.append(1 + (curve > peaks[-1] - THERE).int().argmax().item())
            runs.append(costa.converge(operator, anchor, reference=m.clean))
        finals = [run.psnr[-1].item() for run in runs]
        margins = [final - max(rivals) for final, *rivals in zip(finals, own, peaks, strict=True)]
        calls = [len(run.eta) if run.converged else torch.inf for run in runs]
        title = f"{box.problem}, {name}"
        yield f"{title}: vanilla peak, dB", fmean(peaks), f"p {fmean(own):.2f}"
        yield f"{title}: converged, dB", fmean(finals), f"θ {fmean(run.theta[-1].item() for run in runs):.2f}"
        yield f"{title}: mean dB over the better rival", fmean(margins), "≥ −0.05"
        yield f"{title}: worst image", min(margins), "≥ −0.3"
        yield f"{title}: most calls", max(calls), "≤ 80" * box.collapses
        if not box.collapses:
            yield f"{title}: all calls, over vanilla's", sum(calls) / sum(vanilla_calls), "≤ 2"
