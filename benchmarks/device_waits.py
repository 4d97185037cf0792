"""How often the host waits for a device, counted on a simulated one."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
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
from costa.simulation.problem import Problem
from costa.simulation.simulated import Simulated
from costa.solvers.operators import Solver
from costa.training.data import ImageData
from costa.training.module import DenoiserTraining


class Tally(Callback):
    def __init__(self) -> None:
        self.totals: list[Counter[str]] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.totals.append(counts.copy())


def worst(totals: list[Counter[str]]) -> dict[str, int]:
    return {kind: max(b[kind] - a[kind] for a, b in pairwise(totals)) for kind in ("waits", "uploads")}


def simulated_trainer(**settings: Any) -> Trainer:
    strategy = SingleDeviceStrategy(DEVICE, accelerator=SimulatedAccelerator())
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(strategy=strategy, **{"logger": False, "num_sanity_val_steps": 0} | quiet | settings)


def training_step(weights: str, objective: Any, steps: int) -> dict[str, int]:
    """The most in any step but the first, from the batch's arrival to the optimizer's update."""
    module, tally = DenoiserTraining(weights=weights, objective=objective, denoising_weight=0.1), Tally()
    with TemporaryDirectory() as folder:
        Image.fromarray(data.coffee()).save(Path(folder) / "coffee.png")
        trainer = simulated_trainer(max_steps=steps, limit_val_batches=0, gradient_clip_val=0.1, callbacks=[tally])
        trainer.fit(module, ImageData((folder,), patch_size=36, batch_size=2))
    return worst(tally.totals)


def blurred_photograph(device: torch.device | str) -> Simulated:
    clean = torch.from_numpy(data.astronaut()[90:122, 200:232]).permute(2, 0, 1)[None] / 255
    return Problem("gaussian:1.0").measure(clean.to(device), seed=0)


def stabilizer_iteration() -> dict[str, int]:
    """Around a solver that diverges, so that steps are blended."""
    case, totals = blurred_photograph(DEVICE), []
    anchor = costa.Anchor(costa.load_denoiser("anchor").to(DEVICE), case.physics, case.y, noise=case.noise)
    sigma = torch.full((1,), 0.02, device=DEVICE)
    step = Solver(gamma=3).operator(costa.load_denoiser("compact").to(DEVICE), case.data, sigma)

    def operator(x: torch.Tensor) -> torch.Tensor:
        totals.append(counts.copy())
        return step(x)

    run = costa.stabilize(operator, anchor, case.x0, 12, reference=case.clean)
    assert run.theta.max() > 0
    return worst(totals[1:])


def tallies(steps: int) -> Iterator[tuple[str, dict[str, int], int]]:
    yield "an anchor's training step", training_step("anchor", "fixed_point", steps), 10
    yield "a schedule's training step", training_step("compact", "schedule", steps), 10
    yield "a stabilizer iteration", stabilizer_iteration(), 1


def measure() -> Rows:
    for name, tally, most in tallies(steps=12):
        yield f"Waits for a value in {name}, at most", tally["waits"], f"≤ {most}"
        yield f"Copies to the device in {name}, at most", tally["uploads"], ""
