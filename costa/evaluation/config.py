"""The config of `costa evaluate`, and the cases that it stands for."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal, NamedTuple

from costa.baselines.registry import BASELINES
from costa.checks import check_iterations, check_positive
from costa.datasets.locate import find_images
from costa.errors import CostaError
from costa.evaluation.black_box import BlackBox
from costa.evaluation.case import AnchorSpec, Case, Start
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver

# What each method varies over, besides data sets and problems.
METHODS: dict[str, set[str]] = {
    "start": set(),
    "denoise": {"denoiser"},
    "anchor": {"anchor"},
    "contraction": {"anchor", "start"},
    "vanilla": {"solver", "denoiser", "start"},
    "equivariant": {"solver", "denoiser", "start"},
    "discrepancy": {"solver", "denoiser", "start"},
    "stabilized": {"solver", "denoiser", "anchor", "start"},
    "converged": {"solver", "denoiser", "anchor", "start"},
    "restore": set(),
    "restore_with": {"denoiser", "anchor"},
    "refereed": {"solver", "denoiser"},
} | {name: set() for name in BASELINES}


@dataclass(frozen=True)
class AnchorSettings:
    """An anchor's σ and ρ on one problem."""

    sigma: float
    rho: float


@dataclass(frozen=True)
class ProblemSet:
    """A column of the table: a problem, averaged over its kernels."""

    kernels: tuple[str, ...] = ()
    kernels_per_image: int | None = None
    scale: int = 1
    noise: float = 0.02
    acceleration: int | None = None
    anchor_settings: dict[str, AnchorSettings] = field(default_factory=dict)
    physics: dict | None = None
    physics_generator: dict | None = None

    @cached_property
    def _all(self) -> list[Problem]:
        """Made once, since a physics can take seconds to build."""
        shared = self.scale, self.noise, self.acceleration, self.physics, self.physics_generator
        return [Problem(kernel, *shared) for kernel in self.kernels or (None,)]

    def problems(self, image: int) -> list[Problem]:
        """With `kernels_per_image`, the images take turns through the kernels."""
        check_positive(kernels_per_image=self.kernels_per_image)
        count = min(self.kernels_per_image or len(self._all), len(self._all))
        return [self._all[(image * count + k) % len(self._all)] for k in range(count)]


class Cell(NamedTuple):
    dataset: str
    problem: str
    method: str
    solver: str
    denoiser: str
    anchor: str
    start: Start


def label(row: Mapping[str, Any]) -> str:
    """The name of a row of the table."""
    parts = [row["method"], " + ".join(filter(None, (row["solver"], row["denoiser"])))]
    parts += [row["anchor"] * (row["anchor"] != row["method"]), f"from {row['start']}" * (row["start"] != "default")]
    return ", ".join(filter(None, parts))


@dataclass(frozen=True)
class Evaluation:
    datasets: tuple[str, ...]
    problems: dict[str, ProblemSet]
    methods: tuple[str, ...]
    solvers: dict[str, Solver] = field(default_factory=dict)
    denoisers: dict[str, BlackBox] = field(default_factory=dict)
    pairs: tuple[tuple[str, str], ...] = ()
    anchors: dict[str, AnchorSpec] = field(default_factory=dict)
    starts: tuple[Start, ...] = ("default",)
    baseline_weights: dict[str, str] = field(default_factory=dict)
    limit: int | None = None
    crop: int | None = 256
    colours: Literal[1, 3] = 3
    iterations: int = 500
    xi: float = 1.0
    seed: int = 0
    seeds: tuple[int, ...] = ()
    reference: str | None = None
    resize: int | None = None
    reconstructors: dict[str, dict] = field(default_factory=dict)
    metrics: dict[str, dict] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_positive(limit=self.limit, crop=self.crop, resize=self.resize, xi=self.xi)
        check_iterations(iterations=self.iterations)
        for key in ("datasets", "problems", "methods", "starts"):
            if not getattr(self, key):
                raise CostaError(f"{key} is empty")
        if taken := (self.reconstructors.keys() & METHODS) | (self.metrics.keys() & {"psnr", "ssim"}):
            raise CostaError(f"the name {taken.pop()!r} is taken: give yours another")
        references: tuple[tuple[Iterable[str], Collection[str], str], ...] = (
            (self.methods, [*METHODS, *self.reconstructors], "method"),
            (self.baseline_weights, BASELINES, "baseline"),
            ([solver for solver, _ in self.pairs], self.solvers, "solver"),
            ([denoiser for _, denoiser in self.pairs], self.denoisers, "denoiser"),
            *((problem.anchor_settings, self.anchors or ["anchor"], "anchor") for problem in self.problems.values()),
        )
        for names, known, what in references:
            if unknown := [name for name in names if name not in known]:
                raise CostaError(f"unknown {what} {unknown[0]!r}: choose from {', '.join(known)}")
        for method, axis in product(self.methods, ("solver", "denoiser")):
            if axis in METHODS.get(method, ()) and not getattr(self, f"{axis}s"):
                raise CostaError(f"the method {method} needs at least one entry under {axis}s")
        if self.seeds and self.seed:
            raise CostaError("set seed or seeds, not both")
        labels = [label(Cell("", "", *row)._asdict()) for row in self._rows()]
        if self.reference not in (None, *labels):
            raise CostaError(f"reference must name a row of the table: {'; '.join(labels)}")

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        axes = {"solver": self.solvers, "denoiser": self.denoisers, "anchor": self.anchors or ["anchor"]}
        for method in dict.fromkeys([*self.methods, *self.reconstructors]):
            varied = METHODS.get(method, ())
            choices: list[Any] = [names if axis in varied else [""] for axis, names in axes.items()]
            starts = self.starts if "start" in varied else ["default"]
            for solver, denoiser, anchor, start in product(*choices, starts):
                if not (solver and self.pairs) or (solver, denoiser) in self.pairs:
                    yield method, solver, denoiser, anchor, start

    def cases(self) -> dict[Cell, list[Case]]:
        images = {dataset: find_images(dataset)[: self.limit] for dataset in self.datasets}
        cells = [Cell(*place, *row) for place in product(self.datasets, self.problems) for row in self._rows()]
        return {
            cell: [
                Case(
                    *(image, self.crop, self.colours, problem, cell.method, self.iterations, seed),
                    solver=self.solvers.get(cell.solver),
                    black_box=self._black_box(cell),
                    anchor=self._anchor(cell) if cell.anchor else None,
                    start=cell.start,
                    xi=self.xi,
                    resize=self.resize,
                    reconstructor=self.reconstructors.get(cell.method),
                    metrics=self.metrics or None,
                )
                for seed in dict.fromkeys(self.seeds or [self.seed])
                for index, image in enumerate(images[cell.dataset])
                for problem in self.problems[cell.problem].problems(index)
            ]
            for cell in cells
        }

    def _anchor(self, cell: Cell) -> AnchorSpec:
        settings = self.problems[cell.problem].anchor_settings.get(cell.anchor)
        return replace(self.anchors.get(cell.anchor, AnchorSpec()), **(asdict(settings) if settings else {}))

    def _black_box(self, cell: Cell) -> BlackBox | None:
        if cell.method in BASELINES:
            return BlackBox(cell.method, self.baseline_weights.get(cell.method))
        return self.denoisers.get(cell.denoiser)
