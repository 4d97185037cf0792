"""The operations, waits and copies that set a GPU's time, counted on a simulated device."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from PIL import Image
from skimage import data

import costa
from benchmarks.measuring import Rows
from benchmarks.simulated_device import DEVICE, SimulatedAccelerator, counts
from costa.evaluation.black_box import BlackBox
from costa.evaluation.config import Evaluation, ProblemSet
from costa.evaluation.models import Models
from costa.evaluation.runner import results_of
from costa.simulation.problem import Problem
from costa.simulation.simulated import Simulated
from costa.solvers.operators import Solver
from costa.training.data import ImageData
from costa.training.module import DenoiserTraining

KINDS = {"operations": "Operations", "waits": "Waits", "uploads": "Copies to the device"}
Counts = dict[str, float]


class Tally(Callback):
    def __init__(self) -> None:
        self.totals: list[Counter[str]] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.totals.append(counts.copy())


def per_step(totals: list[Counter[str]]) -> Counts:
    return {kind: (totals[-1][kind] - totals[0][kind]) / (len(totals) - 1) for kind in KINDS}


def counted(work: Callable[[], object]) -> Counts:
    before = counts.copy()
    work()
    return per_step([before, counts])


def simulated_trainer(**settings: Any) -> Trainer:
    strategy = SingleDeviceStrategy(DEVICE, accelerator=SimulatedAccelerator())
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(strategy=strategy, **{"logger": False, "num_sanity_val_steps": 0} | quiet | settings)


def training_step(steps: int, **model: Any) -> Counts:
    """The mean of all steps but the first, from the batch's arrival to the optimizer's update."""
    module, tally = DenoiserTraining(denoising_weight=0.1, **model), Tally()
    with TemporaryDirectory() as folder:
        Image.fromarray(data.coffee()).save(Path(folder) / "coffee.png")
        trainer = simulated_trainer(max_steps=steps, limit_val_batches=0, gradient_clip_val=0.1, callbacks=[tally])
        trainer.fit(module, ImageData((folder,), patch_size=36, batch_size=2))
    return per_step(tally.totals)


def blurred_photograph(device: torch.device | str, count: int = 1) -> Simulated:
    clean = torch.from_numpy(data.astronaut()[90:122, 200:232]).permute(2, 0, 1)[None] / 255
    return Problem("gaussian:1.0").measure(clean.repeat(count, 1, 1, 1).to(device), seed=0)


def anchor_and_blend() -> tuple[Counts, Counts]:
    """A step of S; and a whole blended iteration with its PSNR, around a T of one operation."""
    case, totals = blurred_photograph(DEVICE), []
    anchor = costa.Anchor(costa.load_denoiser("anchor"), case.physics, case.y, noise=case.noise)

    def operator(x: torch.Tensor) -> torch.Tensor:
        totals.append(counts.copy())
        return 2 * x

    run = costa.stabilize(operator, anchor, case.x0, 18, reference=case.clean)
    assert run.theta.min() > 0
    return counted(lambda: anchor(case.x0)), per_step(totals[1:])


def restoring(count: int) -> Counts:
    case = blurred_photograph(DEVICE, count)
    return counted(lambda: costa.restore(case.y, case.physics, case.noise))


def evaluating(count: int, iterations: int) -> Counts:
    """Of that many stabilized cases, each with its own kernel."""
    with TemporaryDirectory() as folder:
        Image.fromarray(data.coffee()).save(Path(folder) / "coffee.png")
        problems = {"blur": ProblemSet(tuple(f"gaussian:{1 + index / 10}" for index in range(count)))}
        solver = {"solvers": {"pgd": Solver(gamma=3)}, "denoisers": {"v1c": BlackBox("v1c")}}
        config = Evaluation((folder,), problems, ("stabilized",), crop=32, iterations=iterations, **solver)
        (cases,) = config.cases().values()
        return counted(lambda: list(results_of(cases, Models(cases), DEVICE, count)))


def tallies(steps: int) -> Iterator[tuple[str, Counts, float]]:
    """Each with the most waits that it may take."""
    yield "V1C's training step", training_step(steps, weights="v1c"), 0
    yield "the anchor's training step", training_step(steps, weights="anchor", objective="fixed_point"), 6
    yield "a schedule's training step", training_step(steps, weights="compact", objective="schedule", ema=0.99), 4
    step, iteration = anchor_and_blend()
    yield "a step of the anchor", step, 0
    yield "a blended iteration", iteration, 0.1


def measure() -> Rows:
    for name, tally, most in tallies(steps=5):
        for kind, words in KINDS.items():
            yield f"{words} in {name}", tally[kind], f"≤ {most}" if kind == "waits" else ""
    restoring(1)  # prepares the networks
    eight, one = (restoring(count)["operations"] for count in (8, 1))
    yield "Operations of restore, on eight images over those on one", eight / one, "≤ 1.5"
    eight, one = (evaluating(count, 50)["operations"] for count in (8, 1))
    yield "The same for evaluate's cases, at 50 iterations", eight / one, "≤ 1.5"
