"""One image, reconstructed without the stabilizer, with it, and by `converge`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from costa.images.metrics import psnr
from costa.images.tensors import displayable
from costa.simulation.simulated import Simulated
from costa.solvers.operators import Denoise, Solver
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.convergence import converge
from costa.stabilizer.loop import Run, iterate, stabilize


@dataclass(frozen=True)
class Comparison:
    curves: dict[str, np.ndarray]
    anchor_psnr: float
    pictures: dict[str, np.ndarray]


def trace(run: Run, name: str) -> np.ndarray:
    """One of the first image's traces. A PSNR that has become NaN counts as 0 dB."""
    values = getattr(run, name)[:, 0].cpu().numpy()
    return np.nan_to_num(values, nan=0.0) if name == "psnr" else values


def compare(
    case: Simulated,
    solver: Solver,
    denoiser: Denoise,
    contractive: Any,
    iterations: int,
    earlier: Comparison | None,
) -> Comparison:
    """`earlier`, a comparison of the same case with another anchor, saves the vanilla run."""
    anchor = Anchor(contractive, case.data, case.y, noise=case.noise)
    p = anchor.fixed_point()
    if earlier:
        vanilla_psnr, collapsed = earlier.curves["psnr_vanilla"], earlier.pictures["vanilla"]
    else:
        run = iterate(solver.operator(denoiser, case.data, case.noise), case.x0, iterations, p=p, reference=case.clean)
        vanilla_psnr, collapsed = trace(run, "psnr"), displayable(run.image[0])
    run = stabilize(solver.operator(denoiser, case.data, case.noise), anchor, case.x0, iterations, reference=case.clean)
    curves = {"psnr_vanilla": vanilla_psnr, "psnr_stabilized": trace(run, "psnr")}
    curves |= {name: trace(run, name) for name in ("eta", "eta_blended", "theta", "step_norm")}
    settled = converge(
        solver.operator(denoiser, case.data, case.noise), anchor, max_iterations=iterations, reference=case.clean
    )
    curves["psnr_converged"] = np.pad(trace(settled, "psnr"), (0, iterations - len(settled.eta)), mode="edge")
    images = {
        "clean": case.clean,
        "degraded": case.x0,
        "anchor": p,
        "stabilized": run.image,
        "converged": settled.image,
    }
    pictures = {name: displayable(image[0]) for name, image in images.items()} | {"vanilla": collapsed}
    return Comparison(curves, psnr(p, case.clean).item(), pictures)


def mean_curves(results: list[Comparison]) -> dict[str, np.ndarray]:
    return {name: np.mean([result.curves[name] for result in results], axis=0) for name in results[0].curves}


def summary(results: list[Comparison]) -> dict[str, float]:
    """Means over the images. Each image's peak is its own."""
    scores = {"anchor_psnr": np.mean([result.anchor_psnr for result in results])}
    for method in ("vanilla", "stabilized"):
        curves = np.stack([result.curves[f"psnr_{method}"] for result in results])
        scores |= {f"{method}_peak_psnr": curves.max(1).mean(), f"{method}_final_psnr": curves[:, -1].mean()}
    scores["converged_psnr"] = np.mean([result.curves["psnr_converged"][-1] for result in results])
    return {name: float(value) for name, value in scores.items()}
