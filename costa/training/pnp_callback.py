"""Vanilla against stabilized PnP, with the anchor as it stands."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from tqdm.auto import tqdm

from costa.checks import check_iterations, check_positive
from costa.datasets.locate import find_images
from costa.datasets.pictures import load_picture
from costa.denoisers.loading import load_own
from costa.errors import CostaError
from costa.evaluation.batches import default_batch_size, in_batches
from costa.evaluation.black_box import BlackBox
from costa.evaluation.comparison import Comparison, compare, mean_curves, summary
from costa.evaluation.comparison_figure import comparison_figure
from costa.evaluation.tables import write_curves
from costa.images.figures import rendered, save_figure
from costa.simulation.own_physics import OwnPhysics
from costa.simulation.problem import Problem
from costa.simulation.simulated import Simulated
from costa.solvers.operators import Solver
from costa.training import wandb_curves
from costa.training.data import ImageData
from costa.training.loggers import log_picture, logging_step, wandb_run
from costa.training.own.parts import apart, denoiser_in, evaluating, is_contractive, with_sigma
from costa.training.ranks import gather
from costa.training.run_folder import CURVES, is_trial, set_aside
from costa.typed_settings import as_settings

DEBLURRING = Problem("gaussian:1.6")


class PnPEvaluation(Callback):
    """Runs a black box with and without the stabilizer: during training, after it, and in `validate` and `test`.

    The module's denoiser is the anchor if it states a `kappa`. Any other is the black box instead.

    Args:
        images: A data set name or folder; null turns the evaluation off.
        black_box: The denoiser inside T.
        solver: The solver that makes T of it.
        problem: The degradation.
        crop: The side of the central crop; null for whole images.
        iterations: The length of each run.
        every_n_steps: The interval; null evaluates only at the end, and when a callback monitors a pnp/ figure.
    """

    def __init__(
        self,
        images: str | Path | None = None,
        black_box: BlackBox | str | Callable[..., Tensor] = BlackBox(),
        solver: Solver = Solver(gamma=1.9),
        problem: Problem | LinearPhysics = DEBLURRING,
        crop: int | None = 256,
        iterations: int = 500,
        every_n_steps: int | None = None,
    ) -> None:
        check_positive(crop=crop, every_n_steps=every_n_steps)
        check_iterations(iterations=iterations)
        black_box = BlackBox(str(black_box)) if isinstance(black_box, str | Path) else black_box
        black_box = as_settings(BlackBox, black_box, "black_box") if isinstance(black_box, Mapping) else black_box
        solver = as_settings(Solver, solver, "solver")
        if isinstance(problem, Mapping):
            problem = (
                Problem(physics=dict(problem)) if "class_path" in problem else as_settings(Problem, problem, "problem")
            )
        if not (isinstance(black_box, BlackBox) or callable(black_box)):
            raise CostaError(f"black_box must be a name, a network or a function, not {type(black_box).__name__}")
        if not isinstance(problem, Problem | LinearPhysics):
            raise CostaError(f"problem must be a Problem or a deepinv LinearPhysics, not {type(problem).__name__}")
        self.images, self.black_box, self.solver, self.problem = images, black_box, solver, problem
        self.crop, self.iterations, self.every_n_steps = crop, iterations, every_n_steps
        self.summary: dict[str, float] = {}
        self.comparisons: list[Comparison] = []
        self.figure_path: Path | None = None
        self._history: dict[int, wandb_curves.Curves] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self.images is None or stage == "predict":
            return
        self._results: dict[int, Comparison] = {}
        self._evaluated_at: int | None = None
        data = getattr(trainer, "datamodule", None)
        self._files = find_images(str(self.images), data.root if isinstance(data, ImageData) else None)
        self._resize = data.resize if isinstance(data, ImageData) else None
        self._anchor: Any = denoiser_in(pl_module)
        self._network: Any = self.black_box
        with apart(torch.device("cpu")):
            if not is_contractive(self._anchor):
                rank_zero_info('The PnP evaluation takes the denoiser in training as its black box, beside "anchor"')
                self._network, self._anchor = self._anchor, load_own("anchor")
            elif isinstance(self.black_box, BlackBox):
                self._network = self.black_box.load()
            for index in range(len(self._files)):  # fail before the training, not after it
                self._case(index, torch.device("cpu"))

    def _case(self, index: int, device: torch.device) -> Simulated:
        clean = load_picture(self._files[index], self.crop, resize=self._resize).to(device)
        if isinstance(self.problem, Problem):
            return self.problem.measure(clean, seed=index)
        return OwnPhysics(self.problem).simulate(clean, seed=index)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.images is not None and not trainer.global_step and not is_trial(trainer):
            self._history = {}
            if trainer.is_global_zero:
                set_aside(Path(trainer.default_root_dir), (CURVES,))
        elif self.is_due(trainer) and trainer.global_step not in self._history:  # the run was stopped just before it
            self.evaluate(trainer, pl_module)

    def is_due(self, trainer: Trainer) -> bool:
        """Whether this batch ends in an evaluation."""
        step = trainer.global_step
        # The last step is left to on_train_end, so that its checkpoint is written first, unless a monitor needs it.
        intervals = [self.every_n_steps] * (step != trainer.max_steps)
        intervals += [getattr(monitor, "_every_n_train_steps", None) for monitor in _monitors(trainer)]
        return self.images is not None and step > 0 and any(n and step % n == 0 for n in intervals)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        if self.is_due(trainer):
            self.evaluate(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit" or (_monitors(trainer) and not trainer.sanity_checking):
            self.evaluate(trainer, pl_module)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.evaluate(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _monitors(trainer):
            self.evaluate(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.evaluate(trainer, pl_module)
        if self.images is not None and (run := wandb_run(trainer)):
            wandb_curves.log_across_runs(run, self._history[trainer.global_step])

    def evaluate(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.images is None or self._evaluated_at == trainer.global_step:
            return
        self._evaluated_at = trainer.global_step
        self.comparisons = results = self._compare(trainer, pl_module)
        curves, self.summary = mean_curves(results), summary(results)
        self._history = wandb_curves.remembered(self._history, trainer.global_step, curves)
        # η is infinite at a step where T overflowed.
        means = {f"{name}_mean": float(np.ma.masked_invalid(curves[name]).mean() or 0) for name in ("eta", "theta")}
        figures = {f"pnp/{name}": value for name, value in (self.summary | means).items()}
        if trainer.state.fn == "fit":
            # `log` is not allowed at the end of training, and in between would wait for log_every_n_steps.
            trainer.callback_metrics.update({name: torch.tensor(value) for name, value in figures.items()})
            for logger in trainer.loggers:
                logger.log_metrics(figures, logging_step(trainer))
        else:
            pl_module.log_dict(figures, sync_dist=True)
        if trainer.is_global_zero and not is_trial(trainer):
            self._draw(trainer, results, curves, logging_step(trainer))

    def _compare(self, trainer: Trainer, pl_module: LightningModule) -> list[Comparison]:
        device = pl_module.device
        own = range(trainer.global_rank, len(self._files), trainer.world_size)
        quiet = not (trainer.is_global_zero and trainer.progress_bar_callback)
        # The vanilla run does not depend on the anchor, so it is made once, unless the black box may be learning too.
        fixed = isinstance(self.black_box, BlackBox) and self._network not in pl_module.modules()
        network, anchor = with_sigma(self._network), with_sigma(self._anchor)

        def work(indices: list[int], m: Simulated) -> list[Comparison]:
            is_known = fixed and all(index in self._results for index in indices)
            earlier = [self._results[index] for index in indices] if is_known else []
            return compare(m, self.solver, network, anchor, self.iterations, earlier)

        with apart(device), evaluating(self._network, device), evaluating(self._anchor, device):
            results = in_batches(work, own, partial(self._case, device=device), default_batch_size(device))
            self._results.update(tqdm(results, "PnP evaluation", len(own), leave=False, disable=quiet))
        return [result for _, result in sorted(gather(list(self._results.items())), key=lambda pair: pair[0])]

    def _draw(self, trainer: Trainer, results: list[Comparison], curves: dict[str, np.ndarray], step: int) -> None:
        root, figure = Path(trainer.default_root_dir), comparison_figure(results)
        if trainer.state.fn == "fit":
            self.figure_path = root / CURVES / f"step-{trainer.global_step}.png"
        else:
            paths = (root / ("test" if trainer.testing else "validate") / f"pnp-{n}.png" for n in count(1))
            self.figure_path = next(path for path in paths if not path.exists())
        write_curves(curves, self.figure_path.with_suffix(".csv"))
        save_figure(figure, self.figure_path)
        if trainer.loggers:
            log_picture(trainer, "pnp/pictures", rendered(figure), step)
        if run := wandb_run(trainer):
            wandb_curves.log_across_steps(run, self._history)

    def state_dict(self) -> dict[str, Any]:
        return {"history": self._history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._history = state_dict["history"]


def _monitors(trainer: Trainer) -> list[Callback]:
    """The callbacks that watch one of our figures, and must find it fresh whenever they look."""
    return [each for each in getattr(trainer, "callbacks", []) if str(getattr(each, "monitor", "")).startswith("pnp/")]
