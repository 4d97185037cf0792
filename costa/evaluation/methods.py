"""Running a batch of cases, which differ only in their images, kernels and noise samples."""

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
from costa.evaluation.comparison import by_image
from costa.evaluation.models import Models
from costa.evaluation.own_metrics import score
from costa.images.metrics import psnr, ssim
from costa.images.tensors import displayable
from costa.linalg import Map, norm
from costa.local_modules import PYTHON
from costa.restoration.restore import restore
from costa.simulation.own_physics import MISFITS, has_noise
from costa.simulation.simulated import Simulated
from costa.solvers.equivariant import equivariant
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.convergence import ConvergingRun, settle
from costa.stabilizer.loop import Run, iterate, may_wait

# A run that ends this far under its own peak, in dB, has diverged.
DIVERGENCE = 3.0
MOST_POINTS = 500
ITERATED = ("contraction", "vanilla", "equivariant", "discrepancy", "stabilized", "converged")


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


def runs_in_batches(case: Case) -> bool:
    """A user's own code may draw random numbers, and half the turns of an oblong image have another shape."""
    names = case.black_box and case.black_box.name, case.anchor and case.anchor.denoiser
    is_ours = not any(name and name.startswith(PYTHON) for name in names)
    keeps_its_shape = case.method != "equivariant" or (case.crop is not None and case.problem.physics is None)
    return case.method in (*ITERATED, "anchor", "denoise") and is_ours and keeps_its_shape


def _first_iterate(cases: list[Case], m: Simulated) -> Tensor:
    start = cases[0].start
    if start in ("uniform", "normal"):
        draw = torch.rand if start == "uniform" else torch.randn
        generators = [torch.Generator().manual_seed(case.noise_seed + 1) for case in cases]
        return torch.stack([draw(m.x0.shape[1:], generator=generator) for generator in generators]).to(m.x0)
    return {"default": m.x0, "clean": m.clean, "zeros": torch.zeros_like(m.x0), "ones": torch.ones_like(m.x0)}[start]


class _Watcher:
    """Keeps each case's PSNR, and its best and last image, on the device.

    A case ends when it overflows or, if asked, fits the data to within the noise. The batch runs until all have ended.
    """

    def __init__(self, m: Simulated, iterations: int, discrepancy: bool) -> None:
        self.m, self.discrepancy, self.steps = m, discrepancy, 0
        self.best = self.last = m.x0
        self.quality = m.clean.new_zeros(iterations, len(m.y))
        self.peak = torch.full_like(norm(m.clean), -math.inf)
        self.running = torch.ones_like(self.peak, dtype=torch.bool)
        self.lengths = torch.zeros_like(self.peak, dtype=torch.long)
        mask = getattr(m.physics, "mask", None) if m.clean.shape[1] == 2 else None
        samples = m.y[0].numel() if mask is None else mask.reshape(len(m.y), -1).sum(1).view_as(self.peak)
        self.enough = m.noise * samples**0.5

    def __call__(self, image: Tensor) -> bool:
        self.quality[self.steps] = psnr(image, self.m.clean)
        quality = self.quality[self.steps].view_as(self.peak)
        better = self.running & (quality > self.peak)
        self.peak = torch.where(better, quality, self.peak)
        self.best = torch.where(better, image, self.best)
        self.last = torch.where(self.running, image, self.last)
        self.lengths += self.running
        self.running &= image.abs().amax((1, 2, 3), keepdim=True) < math.inf
        if self.discrepancy:
            self.running &= norm(self.m.data.forward(image) - self.m.y).view_as(self.peak) > self.enough
        self.steps += 1
        return may_wait(self.steps, image) and not self.running.any()


def _operator(cases: list[Case], m: Simulated, models: Models) -> Map:
    case = cases[0]
    assert case.solver
    denoiser = models.black_box(case, m.y.device)
    seen = equivariant(denoiser, [each.noise_seed for each in cases]) if case.method == "equivariant" else denoiser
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


def _single_result(case: Case, m: Simulated, models: Models) -> Tensor:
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
        case _:  # refereed
            return restore(m.y, m.physics, m.noise, operator=_operator([case], m, models)).x


def _run(cases: list[Case], m: Simulated, models: Models) -> tuple[Tensor, Tensor, list[dict[str, Any]]]:
    case = cases[0]
    anchor = _anchor(case, m, models) if case.anchor else None
    operator = anchor if anchor and case.method == "contraction" else _operator(cases, m, models)
    p = anchor.fixed_point() if anchor else torch.zeros_like(m.x0)
    watcher, began = _Watcher(m, case.iterations, case.method == "discrepancy"), time.perf_counter()
    blended = anchor if case.method == "stabilized" else None
    x0 = _first_iterate(cases, m)
    run: Run
    if anchor and case.method == "converged":
        first = None if case.start == "default" else x0
        risk = anchor.risk_estimate(p).ratio
        run = settle(operator, p, first, max_iterations=case.iterations, risk_ratio=risk, watch=watcher)
        lengths = run.iterations.minimum(watcher.lengths.flatten())
    else:
        run = iterate(operator, x0, case.iterations, p=p, anchor=blended, xi=case.xi, watch=watcher)
        lengths = watcher.lengths.flatten()
    names = ["step_norm"] + ["eta", "eta_blended", "theta"] * (case.method in ("stabilized", "converged"))
    traces = {"psnr": by_image(watcher.quality, is_psnr=True)} | {name: by_image(getattr(run, name)) for name in names}
    seconds = (time.perf_counter() - began) / (watcher.steps * len(cases))
    scores = []
    for index, length in enumerate(lengths.tolist()):
        own = _run_scores(case, {name: trace[index, :length] for name, trace in traces.items()}, watcher.last[index])
        own["seconds_per_iteration"] = seconds
        if isinstance(run, ConvergingRun):
            own["converged"] = bool(run.converged[index])
        scores.append(own)
    return watcher.best, watcher.last, scores


def _run_scores(case: Case, traces: dict[str, np.ndarray], last: Tensor) -> dict[str, Any]:
    quality = traces["psnr"]
    points = np.unique(np.linspace(0, len(quality) - 1, MOST_POINTS).round().astype(int))
    curves = {name: trace[points].tolist() for name, trace in traces.items()}
    # A contraction that starts at the clean image falls too, to where it converges.
    fell = case.method != "contraction" and quality[-1] < quality.max() - DIVERGENCE
    return {
        "iterations": len(quality),
        "peak_iteration": int(quality.argmax()) + 1,
        "stable_fraction": stable_fraction(quality, case.iterations),
        "diverged": bool(fell or not last.isfinite().all()),
        "curves": {"iteration": (points + 1).tolist()} | curves,
    }


def _scored(scores: dict[str, Any], images: dict[str, Tensor], models: Models) -> Result:
    clean = images["clean"]
    for moment in ("peak", "final"):
        for name, metric in (("psnr", psnr), ("ssim", ssim)):
            scores[f"{moment}_{name}"] = metric(images[moment], clean).item()
        for name, own in models.metrics.items():
            scores[f"{moment}_{name}"] = score(name, own, images[moment], clean)
    return Result(scores, {name: displayable(image[0]) for name, image in images.items()})


@torch.no_grad()
def run_batch(cases: list[Case], m: Simulated, models: Models) -> list[Result]:
    torch.manual_seed(cases[0].noise_seed)  # for black boxes that draw random numbers
    if cases[0].method in ITERATED:
        peak, final, scores = _run(cases, m, models)
    else:
        peak = final = _single_result(cases[0], m, models)
        scores = [{"diverged": False} for _ in cases]
    images = {"clean": m.clean, "start": m.x0, "peak": peak, "final": final}
    return [
        _scored(own, {name: batch[index, None] for name, batch in images.items()}, models)
        for index, own in enumerate(scores)
    ]
