"""Images, reconstructed without the stabilizer, with it, and by `converge`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from costa.images.metrics import psnr
from costa.images.tensors import displayable
from costa.simulation.simulated import Simulated
from costa.solvers.operators import Denoise, Solver
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.convergence import converge
from costa.stabilizer.loop import iterate, stabilize


@dataclass(frozen=True)
class Comparison:
    curves: dict[str, np.ndarray]
    anchor_psnr: float
    pictures: dict[str, np.ndarray]


def by_image(trace: Tensor | None, is_psnr: bool = False) -> np.ndarray:
    """A run's trace on the host, as (B, iterations). A PSNR that has become NaN counts as 0 dB."""
    assert trace is not None
    values = trace.cpu().double().numpy().T
    return np.nan_to_num(values, nan=0.0) if is_psnr else values


def compare(
    m: Simulated, solver: Solver, denoiser: Denoise, contractive: Any, iterations: int, earlier: list[Comparison]
) -> list[Comparison]:
    """One for each image. `earlier` ones, of the same images with another anchor, save the vanilla run."""
    anchor = Anchor(contractive, m.data, m.y, noise=m.noise)
    p = anchor.fixed_point()
    if earlier:
        vanilla_psnr = np.stack([each.curves["psnr_vanilla"] for each in earlier])
        collapsed = [each.pictures["vanilla"] for each in earlier]
    else:
        run = iterate(solver.operator(denoiser, m.data, m.noise), m.x0, iterations, p=p, reference=m.clean)
        vanilla_psnr = by_image(run.psnr, is_psnr=True)
        collapsed = [displayable(image) for image in run.image]
    run = stabilize(solver.operator(denoiser, m.data, m.noise), anchor, m.x0, iterations, reference=m.clean)
    curves = {"psnr_vanilla": vanilla_psnr, "psnr_stabilized": by_image(run.psnr, is_psnr=True)}
    curves |= {name: by_image(getattr(run, name)) for name in ("eta", "eta_blended", "theta", "step_norm")}
    settled = converge(solver.operator(denoiser, m.data, m.noise), anchor, max_iterations=iterations, reference=m.clean)
    rest = (0, 0), (0, iterations - len(settled.eta))
    curves["psnr_converged"] = np.pad(by_image(settled.psnr, is_psnr=True), rest, mode="edge")
    images = {"clean": m.clean, "degraded": m.x0, "anchor": p, "stabilized": run.image, "converged": settled.image}
    return [
        Comparison(
            {name: curve[index] for name, curve in curves.items()},
            anchor_psnr,
            {name: displayable(image[index]) for name, image in images.items()} | {"vanilla": collapsed[index]},
        )
        for index, anchor_psnr in enumerate(psnr(p, m.clean).tolist())
    ]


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
