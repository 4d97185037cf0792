"""The LightningModule."""

import time
from dataclasses import asdict
from functools import partial
from math import inf
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from costa.denoisers.compact.network import CompactConfig
from costa.denoisers.contractive.config import ContractiveConfig
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.contractive.step import Backend
from costa.denoisers.kinds import OwnDenoiser, kind_named, kind_of
from costa.denoisers.loading import SHIPPED, load_own, locate
from costa.denoisers.noise_level import trusted_levels
from costa.denoisers.storage import HEADER_KEY, describe, read_denoiser
from costa.errors import CostaError
from costa.images.metrics import psnr, ssim
from costa.training.averaging import Averaging
from costa.training.data import ImageData
from costa.training.objectives import objective_class
from costa.training.objectives.objective import Settings
from costa.training.optimizers import LearningRates, constant, cosine, group_of, make_optimizer
from costa.training.own_batches import as_batch, images_in
from costa.training.patches import Draw
from costa.training.ranks import gather
from costa.typed_settings import as_settings

UNAVERAGED = f"{HEADER_KEY}_unaveraged"


class DenoiserTraining(LightningModule):
    """Trains a denoiser.

    Args:
        kind: Which of our networks to train: a folder of costa.denoisers.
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
        architecture: The architecture of any kind, as a dict.
        objective_options: The objective's own settings.
        ema: Validate, save and export a moving average of the weights with this decay, such as 0.999.
    """

    def __init__(
        self,
        kind: str = "contractive",
        contractive: ContractiveConfig = ContractiveConfig(),
        compact: CompactConfig = CompactConfig(),
        weights: str | None = None,
        objective: str = "denoising",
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
        architecture: dict[str, Any] | None = None,
        objective_options: dict[str, Any] | None = None,
        ema: float | None = None,
    ) -> None:
        super().__init__()
        chosen = objective_class(objective)
        options = as_settings(chosen.Options, objective_options, "objective_options")
        settings = Settings(loss, sigma_max, denoising_weight, grey_fraction, tuple(sigmas), str(anchor), options)
        learning_rates = as_settings(LearningRates, learning_rates, "learning_rates")
        if ema is not None and not 0 < ema < 1:
            raise CostaError(f"ema must lie between 0 and 1, not {ema}")
        if warmup < 0 or (decay_steps or 0) < 0:
            raise CostaError("warmup and decay_steps cannot be negative")
        if weights and grow_from:
            raise CostaError("weights brings its own architecture and grow_from takes the config's: set only one")
        self.denoiser: OwnDenoiser
        if weights:
            self.denoiser = load_own(weights).train()
        else:
            kind = (kind_of(smaller := load_own(grow_from)) if grow_from else None) or kind
            self.denoiser = kind_named(kind).build(
                architecture or {"contractive": contractive, "compact": compact}.get(kind)
            )
            if grow_from:
                if not hasattr(self.denoiser, "inherit"):
                    raise CostaError(f"grow_from needs a compact denoiser, and {grow_from} is a {kind} one")
                self.denoiser.inherit(smaller)
        if isinstance(self.denoiser, ContractiveDenoiser):
            self.denoiser.backend = backend
        if kind_of(self.denoiser) not in chosen.kinds:
            raise CostaError(f"the {objective} objective is for {' and '.join(chosen.kinds)} denoisers")
        self.objective, self._objective = objective, chosen(self.denoiser, settings)
        for name, parameter in self.denoiser.named_parameters():
            parameter.requires_grad_(self._objective.trains(group_of(self.denoiser, name)))
        self._averaging = Averaging(self.denoiser, ema) if ema else None
        self.learning_rates, self.warmup, self.decay_steps = learning_rates, warmup, decay_steps
        self._scores: list[tuple[str, float]] = []
        self._images_scored = 0
        self.metrics: dict[str, float] = {}
        self.cpu_seconds = 0.0
        # Primitives, so that a checkpoint opens without running code, and no paths, which mean nothing elsewhere.
        recipe = asdict(settings) | {"objective": objective, "learning_rates": asdict(learning_rates)}
        recipe |= {"warmup": warmup, "decay_steps": decay_steps, "ema": ema}
        recipe["objective_options"] = recipe.pop("options")
        self.save_hyperparameters({key: value for key, value in recipe.items() if key != "anchor" or value in SHIPPED})

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, map_location: Any = None, *args: Any, **kwargs: Any
    ) -> Self:
        """Also opens exports, shipped names and addresses. It never runs code from the file."""
        path = locate(checkpoint_path)
        header = read_denoiser(path)[1]
        kwargs = {"kind": header["kind"], "architecture": header["config"]} | kwargs
        kwargs.pop("weights_only", None)
        if path.suffix == ".safetensors":
            module = cls(weights=str(path), **kwargs)
            return module.to(map_location) if isinstance(map_location, str | torch.device) else module
        kwargs["weights_only"] = True
        return super().load_from_checkpoint(path, map_location, *args, **kwargs)

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        return self.denoiser(x, sigma)

    @property
    def draw(self) -> Draw:
        """What the objective wants made of each batch, in the loader."""
        return partial(self._objective.draw, settings=self._objective.settings)

    @property
    def uses_images(self) -> bool:
        return self._objective.uses_images

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self._averaging:
            self._averaging.begin_step()

    def on_train_start(self) -> None:
        self._clock = time.process_time()
        if self.decay_steps is not None:
            # A resumed optimizer holds the rates of the plan that it was saved under.
            for config in self.trainer.lr_scheduler_configs:
                groups = config.scheduler.optimizer.param_groups
                config.scheduler.base_lrs = [getattr(self.learning_rates, group["name"]) for group in groups]
                for group, rate in zip(groups, config.scheduler.base_lrs, strict=True):
                    group["initial_lr"], group["lr"] = rate, rate * self._rate_factor(self.global_step)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if not (isinstance(batch, dict) and "shared_seed" in batch):
            batch = as_batch(batch, [torch.initial_seed(), self.global_step, batch_idx, self.global_rank])
        if "drawn" not in batch:
            with torch.autocast("cpu", enabled=False):
                batch = move_data_to_device(
                    batch | {"drawn": self.draw(move_data_to_device(batch, "cpu"))}, self.device
                )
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
        if self._averaging:
            self._averaging.end_step(self.global_step)
        earlier, self._clock = self._clock, time.process_time()
        self.cpu_seconds += self._clock - earlier

    def _rate_factor(self, step: int) -> float:
        if self.decay_steps is None:
            return cosine(step, self._steps, self.warmup)
        return constant(step, self._steps, self.warmup, self.decay_steps)

    def _steps_in_epochs(self) -> float:
        steps = self.trainer.estimated_stepping_batches
        return inf if steps < 0 else steps

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # Counting the steps of epochs starts the loader, which must wait until a resumed run knows its step.
        self._steps = self.trainer.max_steps if self.trainer.max_steps >= 0 else self._steps_in_epochs()
        if self._steps < 1 or (self._steps == inf and self.decay_steps != 0):
            raise CostaError("set trainer.max_steps: the patch stream has no epochs")
        optimizer = make_optimizer(self.denoiser, self.learning_rates)
        # LambdaLR would store a method's attributes, but stores nothing of a plain function.
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if isinstance(batch, list | tuple) and isinstance(batch[0], int):  # from ImageData
            if batch[1] is not None:
                self._score(*batch)
            return
        for image in images_in(batch).split(1):
            self._score(self._images_scored * self.trainer.world_size + self.global_rank, image)

    def _score(self, index: int, image: Tensor) -> None:
        self._images_scored += 1
        with torch.autocast(self.device.type, enabled=False):
            for name, x, clean in self._objective.trials(image, index):
                self._scores += [(f"psnr_{name}", psnr(x, clean).item()), (f"ssim_{name}", ssim(x, clean).item())]

    def _report(self, stage: str) -> None:
        scores, self._scores, self._images_scored = gather(self._scores), [], 0
        names = dict.fromkeys(name for name, _ in scores)
        means = {f"{stage}/{name}": fmean(value for key, value in scores if key == name) for name in names}
        if not self.trainer.sanity_checking:
            self.metrics |= means
        self.log_dict(means, sync_dist=True)

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        data = getattr(self.trainer, "datamodule", None)
        # A shared file should not tell where the data lay.
        names = [Path(name).name for name in data.train] if isinstance(data, ImageData) and self.uses_images else []
        checkpoint[HEADER_KEY] = describe(
            self.denoiser, steps=self.global_step, data=names, metrics=self.metrics, cpu_seconds=self.cpu_seconds
        )
        if self._averaging:
            checkpoint[UNAVERAGED] = self._averaging.aside

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored, own = checkpoint[HEADER_KEY], describe(self.denoiser)
        different = [key for key, value in stored["config"].items() if own["config"].get(key) != value]
        if different:
            raise CostaError(f"the checkpoint's denoiser differs from the config's in {', '.join(different)}")
        self.metrics, self.cpu_seconds = stored["metrics"], stored.get("cpu_seconds", 0.0)
        if self._averaging:
            self._averaging.aside = checkpoint.get(UNAVERAGED, [])
