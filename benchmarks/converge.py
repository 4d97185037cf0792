"""`converge` around four black boxes, beside p and the vanilla peak, which are picked with the clean image."""

from collections.abc import Callable
from statistics import fmean

import torch
from torch import Tensor

import costa
from benchmarks.measuring import Rows, third_party, validation_crops
from costa.images.metrics import psnr
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver
from costa.stabilizer.loop import iterate

BLACK_BOXES = {
    "PGD 1.9, DnCNN": (Solver("pgd", gamma=1.9), "dncnn", "dncnn_sigma2_color"),
    "HQS 5, FFDNet": (Solver("hqs", rho=5, sigma=5 / 255), "ffdnet", "ffdnet_color"),
    "PGD 1.9, FFDNet": (Solver("pgd", gamma=1.9, sigma=5 / 255), "ffdnet", "ffdnet_color"),
    "PGD 2.6, FFDNet": (Solver("pgd", gamma=2.6, sigma=5 / 255), "ffdnet", "ffdnet_color"),
}
VANILLA_STEPS = 60


def _past_its_peak(clean: Tensor) -> Callable[[Tensor], bool]:
    """A run that has fallen a decibel is collapsing, and need not go on."""
    seen: list[float] = []

    def watch(x: Tensor) -> bool:
        seen.append(psnr(x, clean).item())
        return seen[-1] < max(seen) - 1

    return watch


@torch.no_grad()
def measure(images: int = 8, size: int = 64) -> Rows:
    cases = [Problem(f"motion:{k}").measure(clean, k) for k, clean in enumerate(validation_crops(images, size))]
    anchors = [costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise) for m in cases]
    own = [psnr(anchor.fixed_point(), m.clean).item() for anchor, m in zip(anchors, cases, strict=True)]
    yield "p, dB", fmean(own), ""
    for title, (solver, name, file) in BLACK_BOXES.items():
        denoiser, peaks, runs = third_party(name, file), [], []
        for m, anchor in zip(cases, anchors, strict=True):
            operator, p = solver.operator(denoiser, m.data, m.noise), anchor.fixed_point()
            vanilla = iterate(operator, m.x0, VANILLA_STEPS, p=p, reference=m.clean, watch=_past_its_peak(m.clean))
            peaks.append(vanilla.psnr.max().item())
            runs.append(costa.converge(operator, anchor, reference=m.clean))
        finals = [run.psnr[-1].item() for run in runs]
        margins = [final - max(rivals) for final, *rivals in zip(finals, own, peaks, strict=True)]
        yield f"{title}: vanilla peak, dB", fmean(peaks), ""
        yield f"{title}: converged, dB", fmean(finals), f"θ {fmean(run.theta[-1].item() for run in runs):.2f}"
        yield f"{title}: mean dB over the better rival", fmean(margins), "≥ 0"
        yield f"{title}: worst image", min(margins), "≥ −0.5"
        yield f"{title}: most calls", max(len(run.eta) if run.converged else torch.inf for run in runs), "≤ 80"
