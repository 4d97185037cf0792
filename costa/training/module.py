"""The LightningModule."""

import time
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from costa.denoisers.compact import CompactConfig, CompactDenoiser
from costa.denoisers.contractive.config import ContractiveConfig
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.contractive.step import Backend
from costa.denoisers.loading import load_own
from costa.denoisers.noise_level import trusted_levels
from costa.denoisers.storage import HEADER_KEY, OwnDenoiser, describe
from costa.errors import CostaError
from costa.images.metrics import psnr, ssim
from costa.training.objectives import ObjectiveName, objective_class
from costa.training.objectives.objective import Settings
from costa.training.optimizers import LearningRates, constant, cosine, group_of, make_optimizer
from costa.training.patches import Batch, Draw
from costa.training.ranks import gather


class DenoiserTraining(LightningModule):
    """Trains a contractive or a compact denoiser.

    Args:
        kind: Which of the two denoisers to train.
        contractive: The contractive denoiser's architecture.
        compact: The compact denoiser's architecture.
        weights: Start from this denoiser (a shipped name, a file or an address), with its architecture.
        objective: Score one denoising step, the anchor's fixed point, or the compact denoiser's schedule: on circular
            blur (schedule) or on problems like real files (restorer).
        loss: The squared error, or each patch's RMS error, which gives easy patches more say.
        sigma_max: Denoising draws σ from U[0, sigma_max].
        denoising_weight: How much denoising loss the other objectives add.
        grey_fraction: The share of batches that are turned grey.
        learning_rates: The initial rate of each parameter group.
        warmup: Steps over which the rates ramp up.
        sigmas: The levels at which denoising is validated and tested.
        anchor: The anchor whose fixed point starts the schedule.
        backend: How the contractive denoiser is computed.
        decay_steps: Keep the rates constant, and lower them linearly over this many last steps; null for a cosine.
        grow_from: Build the compact architecture, and let it inherit what fits from this smaller denoiser.
    """

    def __init__(
        self,
        kind: Literal["contractive", "compact"] = "contractive",
        contractive: ContractiveConfig = ContractiveConfig(),
        compact: CompactConfig = CompactConfig(),
        weights: str | None = None,
        objective: ObjectiveName = "denoising",
        loss: Literal["mse", "rmse"] = "mse",
        sigma_max: float = 25 / 255,
        denoising_weight: float = 0.0,
        grey_fraction: float = 0.0,
        learning_rates: LearningRates = LearningRates(),
        warmup: int = 0,
        sigmas: tuple[float, ...] = (5 / 255, 15 / 255, 25 / 255),
        anchor: str = "anchor",
        backend: Backend = "auto",
        decay_steps: int | None = None,
        grow_from: str | None = None,
    ) -> None:
        super().__init__()
        settings = Settings(loss, sigma_max, denoising_weight, grey_fraction, sigmas, anchor)
        if warmup < 0 or (decay_steps or 0) < 0:
            raise CostaError("warmup and decay_steps cannot be negative")
        if weights and grow_from:
            raise CostaError("weights brings its own architecture and grow_from takes the config's: set only one")
        self.denoiser: OwnDenoiser
        if weights:
            self.denoiser = load_own(weights).train()
        elif grow_from:
            self.denoiser = _grown(compact, grow_from)
        else:
            self.denoiser = CompactDenoiser(compact) if kind == "compact" else ContractiveDenoiser(contractive)
        if isinstance(self.denoiser, ContractiveDenoiser):
            self.denoiser.backend = backend
        chosen = objective_class(objective)
        if describe(self.denoiser)["kind"] not in chosen.kinds:
            raise CostaError(f"the {objective} objective is for {' and '.join(chosen.kinds)} denoisers")
        self.objective, self._objective = objective, chosen(self.denoiser, settings)
        for name, parameter in self.denoiser.named_parameters():
            parameter.requires_grad_(self._objective.trains(group_of(name)))
        self.learning_rates, self.warmup, self.decay_steps = learning_rates, warmup, decay_steps
        self._scores: list[tuple[str, float]] = []
        self.metrics: dict[str, float] = {}
        self.cpu_seconds = 0.0

    @property
    def draw(self) -> Draw:
        """What the objective wants made of each batch, in the loader."""
        return self._objective.draw

    def on_train_start(self) -> None:
        self._clock = time.process_time()
        if self.decay_steps is not None:
            # A resumed optimizer holds the rates of the plan that it was saved under.
            for config in self.trainer.lr_scheduler_configs:
                groups = config.scheduler.optimizer.param_groups
                config.scheduler.base_lrs = [getattr(self.learning_rates, group["name"]) for group in groups]
                for group, rate in zip(groups, config.scheduler.base_lrs, strict=True):
                    group["initial_lr"], group["lr"] = rate, rate * self._rate_factor(self.global_step)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if "drawn" not in batch:
            batch["drawn"] = move_data_to_device(self.draw(move_data_to_device(batch, "cpu")), self.device)
        with trusted_levels():
            loss = self._objective.loss(batch, self.global_step)
        value = loss.detach().cpu()  # read once, for the check, the log and the progress bar
        if not value.isfinite():
            raise CostaError(f"the loss is {value.item()} at step {self.global_step}: lower the learning rates")
        self.log("train/loss", value, prog_bar=True)
        return loss

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if isinstance(self.denoiser, ContractiveDenoiser):
            self.denoiser.activation.project()
        earlier, self._clock = self._clock, time.process_time()
        self.cpu_seconds += self._clock - earlier

    def _rate_factor(self, step: int) -> float:
        if self.decay_steps is None:
            return cosine(step, self.trainer.max_steps, self.warmup)
        return constant(step, self.trainer.max_steps, self.warmup, self.decay_steps)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        if self.trainer.max_steps < 1:
            raise CostaError("set trainer.max_steps: the patch stream has no epochs")
        optimizer = make_optimizer(self.denoiser, self.learning_rates)
        # LambdaLR would store a method's attributes, but stores nothing of a plain function.
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def validation_step(self, batch: tuple[int, Tensor | None], batch_idx: int) -> None:
        index, image = batch
        if image is None:
            return
        with torch.autocast(self.device.type, enabled=False):
            for name, x, clean in self._objective.trials(image, index):
                self._scores += [
                    (f"psnr_{name}", psnr(x, clean).item()),
                    (f"ssim_{name}", ssim(x, clean).item()),
                ]

    def _report(self, stage: str) -> None:
        scores, self._scores = gather(self._scores), []
        names = dict.fromkeys(name for name, _ in scores)
        means = {f"{stage}/{name}": fmean(value for key, value in scores if key == name) for name in names}
        self.metrics |= means
        self.log_dict(means, sync_dist=True)

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        data = getattr(getattr(self.trainer, "datamodule", None), "train", ())
        names = [Path(name).name for name in data]  # a shared file should not tell where the data lay
        checkpoint[HEADER_KEY] = describe(
            self.denoiser, steps=self.global_step, data=names, metrics=self.metrics, cpu_seconds=self.cpu_seconds
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored, own = checkpoint[HEADER_KEY], describe(self.denoiser)
        different = [key for key, value in stored["config"].items() if own["config"].get(key) != value]
        if different:
            raise CostaError(f"the checkpoint's denoiser differs from the config's in {', '.join(different)}")
        self.metrics, self.cpu_seconds = stored["metrics"], stored.get("cpu_seconds", 0.0)


def _grown(config: CompactConfig, source: str) -> CompactDenoiser:
    smaller = load_own(source)
    if not isinstance(smaller, CompactDenoiser):
        raise CostaError(f"grow_from needs a compact denoiser, and {source} is a contractive one")
    denoiser = CompactDenoiser(config)
    denoiser.inherit(smaller)
    return denoiser
