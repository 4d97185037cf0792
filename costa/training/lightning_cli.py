"""LightningCLI, with this project's defaults."""

import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
import wandb
import yaml
from jsonargparse import Namespace
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningCLI, SaveConfigCallback
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from costa.atomic import write_text
from costa.denoisers.kinds import kind_names
from costa.denoisers.loading import locate
from costa.denoisers.storage import USERS_OWN, read_checked
from costa.errors import CostaError
from costa.evaluation.black_box import BlackBox
from costa.evaluation.config_file import check_filled, with_fractions
from costa.simulation.problem import Problem
from costa.tracking import close_run
from costa.training import scoring
from costa.training.checkpoints import RUN_ID, AtomicCheckpointIO, Checkpoints, stored_entry
from costa.training.dashboard import Dashboard
from costa.training.data import ImageData
from costa.training.loggers import default_logger
from costa.training.migrations import CONFIG_VERSION
from costa.training.module import DenoiserTraining
from costa.training.parser import Parser, add_model_arguments, new_parser
from costa.training.pnp_callback import DEBLURRING, PnPEvaluation
from costa.training.run_folder import CONFIG, LAST, latest_checkpoint
from costa.training.stopping import StopRequests, was_requeued

TRAINER_DEFAULTS = {
    "default_root_dir": "runs/costa",
    "accelerator": "cuda" if torch.cuda.is_available() else "cpu",  # "auto" may pick MPS, which lacks float64
    "devices": 1,
    "check_val_every_n_epoch": None,  # the stream has no epochs
    "val_check_interval": 1000,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,  # the data module shards by itself
    "enable_model_summary": False,
}


class StepProgressBar(TQDMProgressBar):
    """Counts steps towards max_steps, where Lightning's would count the batches of an endless epoch."""

    def on_train_epoch_start(self, trainer: Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        self.train_progress_bar.total = trainer.max_steps * trainer.accumulate_grad_batches
        self.train_progress_bar.initial = trainer.global_step * trainer.accumulate_grad_batches
        self.train_progress_bar.set_description("Training")


class SaveConfig(SaveConfigCallback):
    """Writes config.yaml beside last.ckpt, and hands the same settings to the loggers."""

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Lightning calls this before a run is sure to start, when the folder may still hold an earlier one."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        path, text = Path(trainer.default_root_dir) / CONFIG, self.parser.dump(self.config, skip_unset=False)
        if path.exists() and _settings(path.read_text("utf-8", "replace")) != _settings(text):
            path.replace(path.with_name(f"config-until-{trainer.global_step}.yaml"))
        write_text(path, text)
        for logger in trainer.loggers:
            logger.log_hyperparams(yaml.safe_load(text))


def _settings(config: str) -> list[str]:
    return [line for line in config.splitlines() if not line.startswith("ckpt_path:")]


class TrainingCLI(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        # weights_only is not a choice: no checkpoint may run code.
        return {name: LightningCLI.subcommands()[name] | {"weights_only"} for name in ("fit", "validate", "test")}

    def init_parser(self, **kwargs: Any) -> Parser:
        return new_parser(**kwargs)

    def add_arguments_to_parser(self, parser: Any) -> None:
        add_model_arguments(parser)
        parser.add_argument("--format_version", type=int, default=CONFIG_VERSION, help="The version of this format.")
        parser.add_class_arguments(Checkpoints, "checkpoint")
        # Python may also pass objects for these two. A config spells their settings.
        parser.add_class_arguments(PnPEvaluation, "evaluation", skip={"black_box", "problem"})
        parser.add_class_arguments(BlackBox, "evaluation.black_box")
        parser.add_class_arguments(Problem, "evaluation.problem", default=vars(DEBLURRING))

    def parse_arguments(self, parser: Any, args: Any) -> None:
        for command in ("validate", "test"):
            self._parser(command).set_defaults(dict.fromkeys(scoring.AUTOMATIC_KEYS, scoring.AUTOMATIC))
        try:
            self.config = parser.parse_args([_with_fraction(word) for word in args])
        except UnicodeDecodeError as error:  # jsonargparse opens those itself, in the locale's encoding
            raise CostaError(f"the file of a section is not in {error.encoding}: save it as plain ASCII") from error

    def _parse_ckpt_path(self) -> None:
        """Lightning would let the checkpoint's hyperparameters override the command line, and build what they name."""

    def before_instantiate_classes(self) -> None:
        config = self.config[str(self.subcommand)]
        for name in ("model", "data", "trainer", "checkpoint", "evaluation"):
            if config[name] is None:
                raise CostaError(f"{name} has no value")
        if self.subcommand == "fit":
            _find_folder_and_checkpoint(config)
        else:
            defaults = {key: self._parser("fit").get_default(key) for key in scoring.AUTOMATIC_KEYS}
            scoring.complete(config, str(self.subcommand), defaults)
        for name, schema in {"data": ImageData, "checkpoint": Checkpoints, "evaluation": PnPEvaluation}.items():
            check_filled(schema, config[name].as_dict(), f"{name}.")

    def instantiate_classes(self) -> None:
        config = self.config.clone()
        if checkpoint := config[str(self.subcommand)].ckpt_path:
            _take_network_from(checkpoint, config.fit.model)
        try:
            self.config_init = self.parser.instantiate(config)
            self.built = self.config_init[str(self.subcommand)]
            self.model, self.datamodule = self.built.model, self.built.data
            for unused in set(kind_names()) - {self.config[str(self.subcommand)].model.kind}:
                self.config[str(self.subcommand)].model.pop(unused)  # from config.yaml
            self.trainer = self.instantiate_trainer()
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise CostaError(" ".join(str(error).split())[:600]) from error

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings, checkpoints = self.built.trainer, self.built.checkpoint
        root = Path(settings.default_root_dir or ".")
        root.mkdir(parents=True, exist_ok=True)
        if settings.logger in (None, True):
            run_id = stored_entry(Path(self.built.ckpt_path), RUN_ID) if self.built.ckpt_path else None
            kwargs["logger"] = default_logger(root, run_id) if self.subcommand == "fit" else False
        callbacks = _listed(settings.callbacks)
        if settings.enable_progress_bar is not False and not any(isinstance(c, ProgressBar) for c in callbacks):
            callbacks.append(StepProgressBar(refresh_rate=1 if sys.stdout.isatty() else 50))
        checkpoints.enabled = settings.enable_checkpointing is not False and not settings.fast_dev_run
        # Checkpoints is a plain callback, so this only keeps Lightning from adding a second one.
        kwargs["enable_checkpointing"] = any(isinstance(each, ModelCheckpoint) for each in callbacks)
        # In this order, a run is saved before a long evaluation, and stopped after it.
        callbacks += [Dashboard(), checkpoints, self.built.evaluation, StopRequests(checkpoints)]
        plugins = [*_listed(settings.plugins), AtomicCheckpointIO()]
        return super().instantiate_trainer(callbacks=callbacks, plugins=plugins, **kwargs)

    def fit(self, **kwargs: Any) -> None:
        try:
            self.trainer.fit(**kwargs)
            if self.trainer.is_global_zero and self.built.checkpoint.enabled:
                print(f"Checkpoint: {Path(self.trainer.default_root_dir) / LAST}")
        finally:
            if wandb.run:
                print(close_run(wandb.run, resumed=bool(kwargs.get("ckpt_path"))))

    def after_validate(self) -> None:
        if figure := self.built.evaluation.figure_path:
            print(f"Figure: {figure}\nCurves: {figure.with_suffix('.csv')}")

    after_test = after_validate


def _with_fraction(word: str) -> str:
    """25/255 as a number, also after a flag's equals sign."""
    flag, equals, value = word.rpartition("=")
    return f"{flag}{equals}{with_fractions(value)}"


def _find_folder_and_checkpoint(config: Namespace) -> None:
    root = Path(config.trainer.default_root_dir or ".")
    if os.environ.get("WANDB_SWEEP_ID") and (run_id := os.environ.get("WANDB_RUN_ID")) and root.name != run_id:
        root /= run_id  # a sweep's runs share a config, and may run at once
        config.trainer.default_root_dir = str(root)
    latest = latest_checkpoint(root)
    # SLURM runs a requeued job's command again as it was, whatever checkpoint that names.
    if latest and (config.ckpt_path == "last" or was_requeued(latest)):
        config.ckpt_path = str(latest)
    elif config.ckpt_path == "last":
        rank_zero_info(f"There is no {root / LAST} yet, so training starts from step 0")
        config.ckpt_path = None
    elif config.ckpt_path:
        config.ckpt_path = str(locate(config.ckpt_path))


def _take_network_from(checkpoint: str, model: Namespace) -> None:
    """The weights that a resumed run began from may be gone by now, or their name may mean another network."""
    header = read_checked(Path(checkpoint))[0]
    if checkpoint.endswith(".safetensors"):
        raise CostaError(f"{checkpoint} holds no training state; start from it with --model.weights")
    if header["kind"] != USERS_OWN and (model.weights or isinstance(model.denoiser, str)):
        model.weights, model.denoiser = checkpoint, None


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value] * (value is not None)


def _is_no_advertisement(record: logging.LogRecord) -> bool:
    return not any(word in record.getMessage() for word in ("Tip:", "TPU available"))


def run_lightning(arguments: list[str], report: bool = True) -> TrainingCLI:
    """Runs fit, validate or test."""
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_no_advertisement)
    cli = TrainingCLI(
        DenoiserTraining,
        ImageData,
        args=arguments,
        trainer_defaults=TRAINER_DEFAULTS,
        seed_everything_default=0,
        save_config_callback=SaveConfig,
        save_config_kwargs={"save_to_log_dir": False},
        parser_kwargs={"prog": "costa"},
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )
    if report and cli.subcommand == "fit" and cli.trainer.is_global_zero:
        for name, value in (cli.model.metrics | cli.built.evaluation.summary).items():
            print(f"{name:<28}{value:.4f}")
    return cli
