"""Running one case."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from deepinv.physics import GaussianNoise
from torch import Tensor

from costa.baselines.registry import BASELINES
from costa.datasets.pictures import load_picture
from costa.errors import CostaError, first_line
from costa.evaluation.case import Case
from costa.evaluation.comparison import trace
from costa.evaluation.models import Models
from costa.evaluation.own_metrics import score
from costa.images.metrics import psnr, ssim
from costa.images.tensors import displayable
from costa.linalg import Map, norm
from costa.restoration.restore import restore
from costa.simulation.own_physics import MISFITS, has_noise
from costa.simulation.simulated import Simulated
from costa.solvers.equivariant import equivariant
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.convergence import ConvergingRun, settle
from costa.stabilizer.loop import Run, iterate

# A run that ends this far under its own peak, in dB, has diverged.
DIVERGENCE = 3.0
MOST_POINTS = 500


@dataclass(frozen=True)
class Result:
    scores: dict[str, Any]
    pictures: dict[str, np.ndarray]


def stable_fraction(quality: np.ndarray, iterations: int) -> float:
    """T′/T, where T′ is the first iteration 1 dB under the peak so far."""
    fallen = np.flatnonzero(quality <= np.maximum.accumulate(quality) - 1)
    return float(fallen[0] + 1) / iterations if len(fallen) else 1.0


def measure(case: Case, device: torch.device) -> Simulated:
    clean = load_picture(case.image, case.crop, case.colours, case.resize)
    return case.problem.measure(clean.to(device), case.noise_seed)


def _first_iterate(case: Case, m: Simulated) -> Tensor:
    generator = torch.Generator().manual_seed(case.noise_seed + 1)
    if case.start in ("uniform", "normal"):
        return (torch.rand if case.start == "uniform" else torch.randn)(m.x0.shape, generator=generator).to(m.x0)
    return {
        "default": m.x0,
        "clean": m.clean,
        "zeros": torch.zeros_like(m.x0),
        "ones": torch.ones_like(m.x0),
    }[case.start]


class _Watcher:
    """Keeps the best image, and ends a run that has overflowed or, if asked, fits the data to within the noise."""

    def __init__(self, m: Simulated, discrepancy: bool) -> None:
        self.m, self.best, self.peak = m, m.x0, -math.inf
        samples = getattr(m.physics, "mask", None) if m.clean.shape[1] == 2 else None
        self.enough = m.noise * math.sqrt(m.y.numel() if samples is None else samples.sum()) if discrepancy else None

    def __call__(self, image: Tensor) -> bool:
        if (quality := psnr(image, self.m.clean).item()) > self.peak:
            self.best, self.peak = image, quality
        if self.enough is not None and norm(self.m.data.forward(image) - self.m.y) <= self.enough:
            return True
        return not image.isfinite().all()


def _operator(case: Case, m: Simulated, models: Models) -> Map:
    assert case.solver
    denoiser = models.black_box(case, m.y.device)
    seen = equivariant(denoiser, case.noise_seed) if case.method == "equivariant" else denoiser
    return case.solver.operator(seen, m.data, m.noise)


def _anchor(case: Case, m: Simulated, models: Models) -> Anchor:
    assert case.anchor
    spec = case.anchor
    denoiser = models.contractive(spec.denoiser, m.y.device)
    return Anchor(denoiser, m.data, m.y, spec.sigma, spec.rho, noise=m.noise, kind=spec.kind)


def _reconstructed(case: Case, m: Simulated, models: Models) -> Tensor:
    """A deepinv model reads the noise level from the physics."""
    physics = m.physics.clone()
    if case.problem.physics is None or not has_noise(physics):  # Denoising() has a level of its own
        physics.set_noise_model(GaussianNoise(m.noise).to(m.y.device))
    try:
        return models.reconstructors[case.method].to(m.y.device)(m.y.clone(), physics).reshape(m.clean.shape)
    except (*MISFITS, AttributeError, TypeError) as error:
        raise CostaError(f"reconstructors.{case.method} fails on {case.image.name}: {first_line(error)}") from error


def _single_result(case: Case, m: Simulated, models: Models) -> Tensor | None:
    """For the methods that give one image, not a run."""
    if case.reconstructor is not None:
        return _reconstructed(case, m, models)
    if case.method in BASELINES:
        return models.black_box(case, m.y.device)(m.y, m.physics, m.noise, m.x0)
    match case.method:
        case "start":
            return m.x0
        case "denoise":
            return models.black_box(case, m.y.device)(m.x0, m.noise)
        case "anchor":
            return _anchor(case, m, models).fixed_point()
        case "restore":
            return restore(m.y, m.physics, m.noise).x
        case "restore_with":
            assert case.anchor
            denoiser, anchor = models.black_box(case, m.y.device), models.contractive(case.anchor.denoiser, m.y.device)
            return restore(m.y, m.physics, m.noise, denoiser=denoiser, anchor=anchor).x
        case "refereed":
            return restore(m.y, m.physics, m.noise, operator=_operator(case, m, models)).x
    return None


def _run(case: Case, m: Simulated, models: Models) -> tuple[Tensor, Tensor, dict[str, Any]]:
    anchor = _anchor(case, m, models) if case.anchor else None
    operator = anchor if anchor and case.method == "contraction" else _operator(case, m, models)
    p = anchor.fixed_point() if anchor else torch.zeros_like(m.x0)
    watcher, began = _Watcher(m, case.method == "discrepancy"), time.perf_counter()
    blended = anchor if case.method == "stabilized" else None
    x0 = _first_iterate(case, m)
    run: Run
    if anchor and case.method == "converged":
        first = None if case.start == "default" else x0
        risk = anchor.risk_estimate(p).ratio
        run = settle(
            operator, p, first, max_iterations=case.iterations, risk_ratio=risk, reference=m.clean, watch=watcher
        )
    else:
        run = iterate(operator, x0, case.iterations, p=p, anchor=blended, xi=case.xi, reference=m.clean, watch=watcher)
    quality = trace(run, "psnr")
    points = np.unique(np.linspace(0, len(quality) - 1, MOST_POINTS).round().astype(int))
    names = ("psnr", "step_norm", "eta", "eta_blended", "theta")[
        : 5 if case.method in ("stabilized", "converged") else 2
    ]
    # A contraction that starts at the clean image falls too, to where it converges.
    fell = case.method != "contraction" and quality[-1] < quality.max() - DIVERGENCE
    scores = {
        "seconds_per_iteration": (time.perf_counter() - began) / len(quality),
        "iterations": len(quality),
        "peak_iteration": int(quality.argmax()) + 1,
        "stable_fraction": stable_fraction(quality, case.iterations),
        "diverged": bool(fell or not run.image.isfinite().all()),
        "curves": {"iteration": (points + 1).tolist()} | {name: trace(run, name)[points].tolist() for name in names},
    }
    if isinstance(run, ConvergingRun):
        scores["converged"] = bool(run.converged.all())
    return watcher.best, run.image, scores


@torch.no_grad()
def run_case(case: Case, models: Models, device: torch.device) -> Result:
    m = measure(case, device)
    torch.manual_seed(case.noise_seed)  # for black boxes that draw random numbers
    x = _single_result(case, m, models)
    no_run: dict[str, Any] = {"diverged": False}
    peak, final, scores = _run(case, m, models) if x is None else (x, x, no_run)
    for moment, image in (("peak", peak), ("final", final)):
        for name, metric in (("psnr", psnr), ("ssim", ssim)):
            scores[f"{moment}_{name}"] = metric(image, m.clean).item()
        for name, own in models.metrics.items():
            scores[f"{moment}_{name}"] = score(name, own, image, m.clean)
    images = {"clean": m.clean, "start": m.x0, "peak": peak, "final": final}
    return Result(scores, {name: displayable(image[0]) for name, image in images.items()})
