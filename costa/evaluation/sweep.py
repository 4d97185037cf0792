"""Stability regions: T′/T over two parameters."""

from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure

from costa.checks import check_iterations, check_positive
from costa.datasets.locate import find_images
from costa.errors import CostaError
from costa.evaluation.black_box import BlackBox
from costa.evaluation.case import AnchorSpec, Case
from costa.evaluation.models import Models
from costa.evaluation.publish import publish
from costa.evaluation.runner import Hardware, run_cases
from costa.evaluation.tables import write_csv
from costa.images.figures import save_figure
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver

SOLVER_PARAMETERS = {
    "pgd": ("gamma",),
    "red": ("gamma", "lam"),
    "hqs": ("rho",),
    "admm": ("rho",),
    "ihqs": ("rho",),
}


@dataclass(frozen=True)
class Axis:
    parameter: Literal["gamma", "rho", "lam", "sigma", "noise", "scale", "xi", "anchor_sigma", "anchor_rho"]
    points: tuple[float, ...]

    def apply(self, case: Case, value: float) -> Case:
        name = self.parameter
        change: dict[str, Any] = {name.removeprefix("anchor_"): round(value) if name == "scale" else value}
        if name in ("noise", "scale"):
            return replace(case, problem=replace(case.problem, **change))
        if name.startswith("anchor_"):
            return replace(case, anchor=case.anchor and replace(case.anchor, **change))
        return (
            replace(case, **change)
            if name == "xi"
            else replace(case, solver=case.solver and replace(case.solver, **change))
        )


@dataclass(frozen=True)
class Sweep:
    dataset: str
    horizontal: Axis
    vertical: Axis
    problem: Problem = Problem("gaussian:1.6")
    solver: Solver = Solver()
    denoiser: BlackBox = BlackBox()
    anchor: AnchorSpec = AnchorSpec()
    methods: tuple[Literal["vanilla", "equivariant", "stabilized", "converged"], ...] = (
        "vanilla",
        "equivariant",
        "stabilized",
        "converged",
    )
    limit: int | None = None
    crop: int | None = 256
    iterations: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        check_positive(limit=self.limit, crop=self.crop)
        check_iterations(iterations=self.iterations)
        names = {self.horizontal.parameter, self.vertical.parameter}
        if len(names) < 2 or not (self.horizontal.points and self.vertical.points and self.methods):
            raise CostaError("a sweep needs two different parameters, points for both, and a method")
        if unused := names & {"gamma", "rho", "lam"} - set(SOLVER_PARAMETERS[self.solver.name]):
            raise CostaError(f"the solver {self.solver.name} has no parameter {unused.pop()}")

    def cases(self) -> dict[tuple[str, float, float], list[Case]]:
        images, cells = find_images(self.dataset)[: self.limit], {}
        for method, y, x in product(self.methods, self.vertical.points, self.horizontal.points):
            shared = self.crop, 3, self.problem, method, self.iterations, self.seed, self.solver, self.denoiser
            anchor = self.anchor if method in ("stabilized", "converged") else None
            cases = [Case(image, *shared, anchor=anchor) for image in images]
            cells[str(method), y, x] = [self.horizontal.apply(self.vertical.apply(case, y), x) for case in cases]
        return cells


def _heat_maps(config: Sweep, rows: list[dict[str, Any]]) -> Figure:
    """Colour is T′/T. The final PSNR is written in, because a run can be stable and poor."""
    across, up = config.horizontal, config.vertical
    figure = Figure(figsize=(1 + 3.8 * len(config.methods), 3.8), layout="constrained")
    axes = figure.subplots(1, len(config.methods), squeeze=False)[0]
    for ax, method in zip(axes, config.methods, strict=True):
        cells = {(row[up.parameter], row[across.parameter]): row for row in rows if row["method"] == method}
        grid = [[cells[y, x] for x in across.points] for y in up.points]
        colours = ax.imshow(
            [[c["stable_fraction"] for c in line] for line in grid],
            vmin=0,
            vmax=1,
            origin="lower",
            aspect="auto",
        )
        for j, i in np.ndindex(len(up.points), len(across.points)):
            ink = "black" if grid[j][i]["stable_fraction"] > 0.6 else "white"
            ax.text(i, j, f"{grid[j][i]['final_psnr']:.1f}", ha="center", va="center", color=ink, fontsize=7)
        ax.set_xticks(range(len(across.points)), [f"{value:.3g}" for value in across.points])
        ax.set_yticks(range(len(up.points)), [f"{value:.3g}" for value in up.points])
        ax.set(title=method, xlabel=across.parameter, ylabel=up.parameter)
    figure.colorbar(colours, ax=list(axes), label="T′/T (numbers: final PSNR)")
    return figure


def sweep(config: Sweep, out: Path, hardware: Hardware = Hardware()) -> str | None:
    """Returns what to tell the user, on the first process."""
    cells = config.cases()
    every_case = [case for cases in cells.values() for case in cases]
    scores = run_cases(every_case, Models(every_case), set(), out, hardware)
    if scores is None:
        return None
    if not scores:
        raise CostaError(f"there are no weights for {config.denoiser.name}")
    rows = [
        {"method": method, config.horizontal.parameter: x, config.vertical.parameter: y}
        | {
            name: round(fmean(scores[case][name] for case in cases), 4)
            for name in ("stable_fraction", "peak_psnr", "final_psnr")
        }
        for (method, y, x), cases in cells.items()
    ]
    write_csv(rows, out / "sweep.csv")
    save_figure(_heat_maps(config, rows), out / "sweep.png")
    where = publish("sweep", asdict(config), rows, [out / "sweep.png"], out)
    return f"Heat maps: {out / 'sweep.png'}\nValues: {out / 'sweep.csv'}\n{where}"
