"""The LightningModule."""

import time
from dataclasses import asdict, replace
from functools import partial
from inspect import signature
from math import inf
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from costa.denoisers.compact.network import CompactConfig
from costa.denoisers.contractive.config import ContractiveConfig
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.contractive.step import Backend
from costa.denoisers.kinds import OwnDenoiser, kind_of
from costa.denoisers.loading import EARLIER, load_own, locate
from costa.denoisers.noise_level import trusted_levels
from costa.denoisers.storage import HEADER_KEY, describe, read_stored
from costa.errors import CostaError
from costa.images.metrics import psnr, ssim
from costa.simulation.own_physics import OwnPhysics
from costa.training.averaging import Averaging
from costa.training.data import ImageData
from costa.training.loggers import realign_steps
from costa.training.objectives import objective_class
from costa.training.objectives.objective import OTHER, Objective, Settings, Trials
from costa.training.objectives.reconstruction import Reconstruction
from costa.training.optimizers import LearningRates, constant, cosine, group_of, make_optimizer
from costa.training.own.batches import as_batch, as_drawn_batch, examples_in, images_in
from costa.training.own.network import network_to_train
from costa.training.own.parts import apart, is_contractive, with_sigma
from costa.training.own.problem import OnOwnPhysics
from costa.training.patches import Draw
from costa.training.ranks import gather
from costa.training.recipe import FALLBACKS, OF_THE_PHYSICS, recorded, split_recipe
from costa.typed_settings import as_settings, as_type

UNAVERAGED = f"{HEADER_KEY}_unaveraged"
# Python may pass the objects themselves. The command line's parser is shown only what a config can spell.
if TYPE_CHECKING:
    Part: TypeAlias = Any
    Loss: TypeAlias = Any
else:
    Part, Loss = dict | str | None, dict | list | str


class DenoiserTraining(LightningModule):
    """Trains a denoiser.

    Args:
        kind: Which of our networks to train: a folder of costa.denoisers.
        contractive: The contractive denoiser's architecture.
        compact: The compact denoiser's architecture.
        weights: Start from this denoiser (a shipped name, a file or an address), with its architecture.
        objective: What is scored: denoising, the anchor's fixed_point, the result of the schedule of `restore` (on
            blurs; restorer has problems like real files), or that of `converge` (converged). By default denoising,
            and with a physics fixed_point for a contractive denoiser and schedule for any other.
        loss: mse; rmse, which gives easy patches more say; log, which counts decibels; l1;
            a function of the estimate and the truth; a deepinv
            loss; or a list of those, to be summed.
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
        physics: Train on this deepinv linear physics, or on those of a generator, a function or an iterator.
        denoiser: Train this network: a torch module, or a name such as dncnn. `weights` are then its weights.
        physics_generator: A deepinv generator, which draws the parameters of `physics` for each image.
        noise: The noise level of y, if the physics has no Gaussian noise model. Without any model, it is also added.
        tabulate: Turn the physics into a sparse matrix first, which is faster for a projector on small images.
    """

    def __init__(
        self,
        kind: str = "contractive",
        contractive: ContractiveConfig = ContractiveConfig(),
        compact: CompactConfig = CompactConfig(),
        weights: str | None = None,
        objective: str | None = None,
        loss: Loss = "mse",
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
        physics: Part = None,
        denoiser: Part = None,
        physics_generator: Part = None,
        noise: float | None = None,
        tabulate: bool = False,
    ) -> None:
        super().__init__()
        learning_rates = as_settings(LearningRates, learning_rates, "learning_rates")
        if ema is not None and not 0 < ema < 1:
            raise CostaError(f"ema must lie between 0 and 1, not {ema}")
        if warmup < 0 or (decay_steps or 0) < 0:
            raise CostaError("warmup and decay_steps cannot be negative")
        architectures = {
            "contractive": as_settings(ContractiveConfig, contractive, "contractive"),
            "compact": as_settings(CompactConfig, compact, "compact"),
            "": architecture,
        }
        self.denoiser: OwnDenoiser
        self.denoiser, self._parents = network_to_train(denoiser, kind, architectures, weights, grow_from)
        backend = as_type(Backend, backend, "backend")
        if isinstance(self.denoiser, ContractiveDenoiser):
            self.denoiser.backend = backend
        own: dict[str, Any] = dict(zip(OF_THE_PHYSICS, (physics, physics_generator, noise, tabulate), strict=True))
        usual = "denoising" if physics is None else "fixed_point" if is_contractive(self.denoiser) else "schedule"
        self.objective = objective or usual
        options = as_settings(objective_class(self.objective).Options, objective_options, "objective_options")
        settings = Settings(loss, sigma_max, denoising_weight, grey_fraction, tuple(sigmas), str(anchor), options)
        self._objective_for, self._ema = partial(_objective, self.objective, settings=settings, **own), ema
        self._earlier = EARLIER.get(weights or (denoiser if isinstance(denoiser, str) else ""))
        self._adopt(self.denoiser)
        self.learning_rates, self.warmup, self.decay_steps = learning_rates, warmup, decay_steps
        self._scores: list[tuple[str, float]] = []
        self._images_scored = 0
        self.metrics: dict[str, float] = {}
        self._scored_at = -1  # the step whose weights `metrics` describe
        self.cpu_seconds = 0.0
        # Primitives, so that a checkpoint opens without running code, and no paths, which mean nothing elsewhere.
        recipe: dict[str, Any] = {
            "objective": self.objective,
            **vars(settings),
            "learning_rates": asdict(learning_rates),
        }
        recipe |= {"warmup": warmup, "decay_steps": decay_steps, "ema": ema}
        recipe["objective_options"] = asdict(recipe.pop("options"))
        self._recipe, self._unrecorded = split_recipe(recipe | (own if physics is not None else {}))
        self._to_give_again: list[str] = []
        self.save_hyperparameters(self._recipe)

    def _adopt(self, denoiser: Any) -> None:
        self.denoiser, self._objective = denoiser, self._objective_for(denoiser=denoiser)
        for name, parameter in denoiser.named_parameters():
            parameter.requires_grad_(parameter.requires_grad and self._objective.trains(group_of(denoiser, name)))
        self._averaging = Averaging(denoiser, self._ema) if self._ema else None

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, map_location: Any = None, *args: Any, **kwargs: Any
    ) -> Self:
        """Also opens exports, shipped names and addresses. It never runs code from the file.

        So pass again what was your own code: the `denoiser`, and to train on, the `physics` and the `loss`.
        """
        path = locate(checkpoint_path)
        header = read_stored(path)[0]
        stored = header.get("recipe", {})
        if path.suffix != ".safetensors":
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            stored = checkpoint.get("hyper_parameters", {})
        missing = [key for key in recorded(header)[1] if key not in kwargs and key != "anchor"]
        kwargs.pop("weights_only", None)
        strict = kwargs.pop("strict", None) is not False
        known = signature(DenoiserTraining).parameters
        arguments = {key: value for key, value in split_recipe(stored)[0].items() if key in known}
        if "physics" in missing:
            arguments |= {"physics_generator": None, "noise": None, "tabulate": False}
        kwargs = FALLBACKS | arguments | {"weights": str(path), "grow_from": None} | kwargs
        # Lightning's own method would also obey the file's `_instantiator` and `hparams`.
        module = cls(**kwargs)
        if path.suffix != ".safetensors":
            module.on_load_checkpoint(checkpoint)
            module.load_state_dict(checkpoint["state_dict"], strict=strict)
        if isinstance(map_location, str | torch.device):
            module.to(map_location)
        module._to_give_again = missing
        return module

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
        realign_steps(self.trainer)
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
            key = [torch.initial_seed(), self.global_step, batch_idx, self.global_rank]
            batch = as_drawn_batch(self._examples(batch), key) if self.has_physics else as_batch(batch, key)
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
        if self._earlier and stored["kind"] != kind_of(self.denoiser):
            self._adopt(load_own(self._earlier).requires_grad_().train())
        own = describe(self.denoiser)
        different = [key for key, value in stored["config"].items() if own["config"].get(key) != value]
        if different:
            raise CostaError(f"the checkpoint's denoiser differs from the config's in {', '.join(different)}")
        self.metrics, self.cpu_seconds = stored["metrics"], stored.get("cpu_seconds", 0.0)
        self._scored_at = stored["steps"] if "recipe" in stored else -1  # older files do not say
        self._parents = stored.get("parents", self._parents)
        if self._averaging:
            self._averaging.aside = checkpoint.get(UNAVERAGED, [])


def _objective(
    name: str,
    denoiser: Any,
    settings: Settings,
    physics: Any,
    physics_generator: Any,
    noise: float | None,
    tabulate: bool,
) -> Objective:
    chosen, kind = objective_class(name), kind_of(denoiser)
    if (kind or OTHER) not in chosen.kinds:
        raise CostaError(f"the {name} objective is for {' and '.join(chosen.kinds)} denoisers")
    objective = chosen(denoiser if kind else with_sigma(denoiser), settings)
    if physics is None:
        if physics_generator is not None or noise is not None or tabulate:
            raise CostaError("physics_generator, noise and tabulate need a physics")
        if objective.losses.needs_physics:
            raise CostaError("this loss reads the measurements, so it needs a physics, if only deepinv's Denoising")
        return objective
    if not isinstance(objective, Reconstruction):
        raise CostaError(f"the {name} objective takes no physics; fixed_point, schedule and converged do")
    if noise is not None and not 0 <= noise < inf:
        raise CostaError(f"noise must be 0 or more, not {noise:g}")
    return OnOwnPhysics(objective, OwnPhysics(physics, physics_generator, noise, tabulate))
