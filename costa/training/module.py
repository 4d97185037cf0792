"""The LightningModule."""

import time
from dataclasses import asdict, fields, replace
from functools import partial
from math import inf, isfinite
from pathlib import Path
from statistics import fmean
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.kinds import kind_names
from costa.denoisers.loading import locate
from costa.denoisers.noise_level import trusted_levels
from costa.denoisers.provenance import lineage
from costa.denoisers.storage import HEADER_KEY, describe, read_stored
from costa.errors import CostaError
from costa.images.metrics import psnr, ssim
from costa.training.averaging import Averaging
from costa.training.data import ImageData
from costa.training.network import Network
from costa.training.objectives.objective import Settings, Trials
from costa.training.optimizers import Optimization, group_of, make_optimizer
from costa.training.own.batches import as_batch, as_drawn_batch, examples_in, images_in
from costa.training.own.parts import apart
from costa.training.own.problem import OnOwnPhysics
from costa.training.patches import Draw
from costa.training.ranks import gather
from costa.training.recipe import OF_THE_PHYSICS, split_recipe, with_recipe
from costa.training.task import Task
from costa.typed_settings import as_settings

UNAVERAGED = f"{HEADER_KEY}_unaveraged"
LOSSES_PER_READING = 50
# Each argument of DenoiserTraining is a field of one of these, or the architecture of a kind.
PARTS = (Network, Task, Settings, Optimization)
KEYS = {field.name for part in PARTS for field in fields(part)} - {"options"}


def _part(schema: Any, arguments: dict[str, Any]) -> Any:
    given = {field.name: arguments[field.name] for field in fields(schema) if field.name in arguments}
    plain = {key: str(value) if isinstance(value, Path) else value for key, value in given.items()}
    return as_settings(schema, plain, "model")


class DenoiserTraining(LightningModule):
    """Trains a denoiser.

    Its arguments are the keys under `model` in `costa fit --help`: the fields of `Network`, `Task`, `Settings` and
    `Optimization`, and an architecture under the name of its kind. A dict does for any group of settings.

    Args:
        kind: Which of our networks to start from random weights. The section of that name holds its architecture.
    """

    def __init__(self, kind: str = "contractive", **arguments: Any) -> None:
        super().__init__()
        if unknown := arguments.keys() - KEYS - set(kind_names()):
            raise CostaError(f"there is no setting model.{min(unknown)}; choose from {', '.join(sorted(KEYS))}")
        network, task, settings, self.optimization = (_part(schema, arguments) for schema in PARTS)
        self.denoiser = network.build(kind, {key: value for key, value in arguments.items() if key not in KEYS})
        self.objective, self._objective = task.objective_name(self.denoiser), task.build(self.denoiser, settings)
        for name, parameter in self.denoiser.named_parameters():
            parameter.requires_grad_(parameter.requires_grad and self._objective.trains(group_of(self.denoiser, name)))
        self._averaging = Averaging(self.denoiser, self.optimization.ema) if self.optimization.ema else None
        self._parents = lineage(self.denoiser)
        self._scores: list[tuple[str, float]] = []
        self._unread_losses: list[tuple[int, Tensor]] = []  # with their steps
        self._images_scored = 0
        self.metrics: dict[str, float] = {}
        self._scored_at = -1  # the step whose weights `metrics` describe
        self.cpu_seconds = 0.0
        self._to_give_again: list[str] = []
        # Primitives, so that a checkpoint opens without running code, and no paths, which mean nothing elsewhere.
        recipe = {"objective": self.objective, **vars(self._objective.settings), **asdict(self.optimization)}
        recipe["objective_options"] = asdict(recipe.pop("options"))
        recipe |= {key: getattr(task, key) for key in OF_THE_PHYSICS if self.has_physics}
        self._recipe, self._unrecorded = split_recipe(recipe)
        self.save_hyperparameters(self._recipe)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, map_location: Any = None, strict: bool | None = None, **given: Any
    ) -> Self:
        """Also opens exports, shipped names and addresses. It never runs code from the file, as Lightning's can.

        So pass again what was your own code: the `denoiser`, and to train on, the `physics` and the `loss`.
        """
        given.pop("weights_only", None)
        path = locate(checkpoint_path)
        header = read_stored(path)[0]
        checkpoint = None if path.suffix == ".safetensors" else torch.load(path, "cpu", weights_only=True)
        recipe = checkpoint.get("hyper_parameters", {}) if checkpoint else header.get("recipe", {})
        known = {key: value for key, value in recipe.items() if key in KEYS}
        arguments, missing = with_recipe({"weights": str(path), **given}, header | {"recipe": known})
        module = cls(**arguments)
        module._to_give_again = [key for key in missing if key != "anchor"]
        if checkpoint:
            module.on_load_checkpoint(checkpoint)
            module.load_state_dict(checkpoint["state_dict"], strict=strict is not False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    def setup(self, stage: str) -> None:
        if missing := [key for key in self._to_give_again if stage == "fit" or key != "loss"]:
            raise CostaError(f"a file cannot hold your own {' and '.join(missing)}: pass that to load_from_checkpoint")

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        return self._objective.denoiser(x, sigma)

    @property
    def draw(self) -> Draw:
        """What the objective wants made of each batch, in the loader. Its workers may not be able to take a loss."""
        return partial(self._objective.draw, settings=replace(self._objective.settings, loss=None))

    @property
    def uses_images(self) -> bool:
        return self._objective.uses_images

    @property
    def has_physics(self) -> bool:
        return isinstance(self._objective, OnOwnPhysics)

    def _examples(self, batch: Any) -> dict[str, Any]:
        return examples_in(batch, lone="x" if self._objective.losses.needs_truth else "y")

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self._averaging:
            self._averaging.begin_step()

    def on_train_start(self) -> None:
        self._clock = time.process_time()
        if self.optimization.decay_steps is not None:
            rates = self.optimization.learning_rates
            # A resumed optimizer holds the rates of the plan that it was saved under.
            for config in self.trainer.lr_scheduler_configs:
                groups = config.scheduler.optimizer.param_groups
                config.scheduler.base_lrs = [getattr(rates, group["name"]) for group in groups]
                for group, rate in zip(groups, config.scheduler.base_lrs, strict=True):
                    group["initial_lr"], group["lr"] = rate, rate * self._rate_factor(self.global_step)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if not (isinstance(batch, dict) and "shared_seed" in batch):
            key = [torch.initial_seed(), self.global_step, batch_idx, self.global_rank]
            batch = as_drawn_batch(self._examples(batch), key) if self.has_physics else as_batch(batch, key)
        if "drawn" not in batch:
            with torch.autocast("cpu", enabled=False):
                batch = move_data_to_device(
                    batch | {"drawn": self.draw(move_data_to_device(batch, "cpu"))}, self.device
                )
        try:
            with trusted_levels():
                loss = self._objective.loss(batch, self.global_step)
        except Exception:
            self._read_losses()  # an earlier one may be the cause
            raise
        self._unread_losses.append((self.global_step, loss.detach()))
        if loss.is_cpu or batch_idx % LOSSES_PER_READING == 0:
            self._read_losses()
        self.log("train/loss", loss.detach())
        return loss

    def _read_losses(self) -> None:
        """Ends the run if one was not finite. Reading waits for the device, as `prog_bar` would at every step."""
        unread, self._unread_losses = self._unread_losses, []
        values = torch.stack([loss.reshape(()) for _, loss in unread]).tolist() if unread else []
        for (step, _), value in zip(unread, values, strict=True):
            if not isfinite(value):
                raise CostaError(f"the loss is {value} at step {step}: lower the learning rates")
            self.trainer.progress_bar_metrics["train/loss"] = value

    on_validation_start = on_train_end = _read_losses

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if isinstance(self.denoiser, ContractiveDenoiser):
            self.denoiser.activation.project()
        if self._averaging:
            self._averaging.end_step(self.global_step)
        earlier, self._clock = self._clock, time.process_time()
        self.cpu_seconds += self._clock - earlier

    def _rate_factor(self, step: int) -> float:
        return self.optimization.rate_factor(step, self._steps)

    def _steps_in_epochs(self) -> float:
        steps = self.trainer.estimated_stepping_batches
        return inf if steps < 0 else steps

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # Counting the steps of epochs starts the loader, which must wait until a resumed run knows its step.
        self._steps = self.trainer.max_steps if self.trainer.max_steps >= 0 else self._steps_in_epochs()
        if self._steps < 1 or (self._steps == inf and self.optimization.decay_steps != 0):
            raise CostaError("set trainer.max_steps: the patch stream has no epochs")
        optimizer = make_optimizer(self.denoiser, self.optimization.learning_rates)
        # LambdaLR would store a method's attributes, but stores nothing of a plain function.
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._rate_factor(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        ours = isinstance(batch, list | tuple) and isinstance(batch[0], int)  # from ImageData
        if ours and batch[1] is None:
            return
        with apart(self.device), torch.autocast(self.device.type, enabled=False):
            # Copies, since a tensor of inference mode cannot enter an adjoint that autograd derives.
            batch = apply_to_collection(batch, Tensor, Tensor.clone)
            if isinstance(self._objective, OnOwnPhysics):
                examples = examples_in(batch[1], "x") if ours else self._examples(batch)
                self._score(self._objective.scored(examples, batch[0] if ours else self._next_index))
                return
            for image in [batch[1]] if ours else images_in(batch).split(1):
                self._score(self._objective.trials(image, batch[0] if ours else self._next_index))

    @property
    def _next_index(self) -> int:
        return self._images_scored * self.trainer.world_size + self.global_rank

    def _score(self, trials: Trials) -> None:
        self._images_scored += 1
        for name, x, clean in trials:
            self._scores += [(f"psnr_{name}", psnr(x, clean).item()), (f"ssim_{name}", ssim(x, clean).item())]

    def _report(self, stage: str) -> None:
        scores, self._scores, self._images_scored = gather(self._scores), [], 0
        names = dict.fromkeys(name for name, _ in scores)
        means = {f"{stage}/{name}": fmean(value for key, value in scores if key == name) for name in names}
        if not self.trainer.sanity_checking:
            self.metrics = (self.metrics if self._scored_at == self.global_step else {}) | means
            self._scored_at = self.global_step
        self.log_dict(means, sync_dist=True)

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._read_losses()
        # Another process's loss, or a gradient alone, can spoil the weights too.
        if not all(weight.isfinite().all() for weight in self.denoiser.parameters() if weight.requires_grad):
            raise CostaError(f"the weights are not finite at step {self.global_step}: lower the learning rates")
        data = getattr(self.trainer, "datamodule", None)
        # A shared file should not tell where the data lay.
        sets = data.train if isinstance(data, ImageData) and self.uses_images else ()
        names = [Path(name).name for name in (*sets, *self._objective.own_data)]
        history = {"steps": self.global_step, "data": names, "cpu_seconds": self.cpu_seconds, "parents": self._parents}
        history |= {"recipe": self._recipe, "unrecorded": self._unrecorded}
        history["metrics"] = self.metrics if self._scored_at == self.global_step else {}
        if isinstance(data, ImageData):
            validation = {f"data.{key}": getattr(data, key) for key in ("validation_crop", "resize", "patch_size")}
            validation["trainer.limit_val_batches"] = self.trainer.limit_val_batches or None
            history["validation"] = {"data.validation": Path(data.validation).name} | validation
        checkpoint[HEADER_KEY] = describe(self.denoiser, **history)
        if self._averaging:
            checkpoint[UNAVERAGED] = self._averaging.aside

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint[HEADER_KEY]
        own = describe(self.denoiser)
        if different := [key for key, value in stored["config"].items() if own["config"].get(key) != value]:
            raise CostaError(f"the checkpoint's denoiser differs from the config's in {', '.join(different)}")
        self.metrics, self.cpu_seconds = stored["metrics"], stored.get("cpu_seconds", 0.0)
        self._scored_at = stored["steps"] if "recipe" in stored else -1  # older files do not say
        self._parents = stored.get("parents", [])
        if self._averaging:
            self._averaging.aside = checkpoint.get(UNAVERAGED, [])
