"""LightningCLI, with this project's defaults."""

import logging
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

import torch
import wandb
import yaml
from jsonargparse import get_loader, set_loader
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from costa.atomic import write_text
from costa.checks import check_format_version
from costa.denoisers.loading import locate
from costa.denoisers.storage import read_denoiser
from costa.errors import CostaError
from costa.evaluation.config_file import CONFIG_VERSION, check_filled, with_fractions
from costa.tracking import close_run
from costa.training.checkpoints import LAST, AtomicCheckpointIO, Checkpoints, stored_run_id
from costa.training.dashboard import Dashboard
from costa.training.data import ImageData
from costa.training.loggers import default_logger
from costa.training.module import DenoiserTraining
from costa.training.pnp_callback import PnPEvaluation

CALLBACKS = {"checkpoint": Checkpoints, "evaluation": PnPEvaluation}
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
        if stage == "fit":
            text = self.parser.dump(self.config, skip_none=False)
            write_text(Path(trainer.default_root_dir) / "config.yaml", text)
            for logger in trainer.loggers:
                logger.log_hyperparams(yaml.safe_load(text))


class BriefParser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """The cause alone, without a screen of usage."""
        raise CostaError(" ".join(message.split())[:600]) from ex


class TrainingCLI(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        # weights_only is not a choice: no checkpoint may run code.
        return {name: LightningCLI.subcommands()[name] | {"weights_only"} for name in ("fit", "validate", "test")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--format_version", type=int, default=CONFIG_VERSION, help="The version of this format.")
        for name, callback in CALLBACKS.items():
            parser.add_lightning_class_args(callback, name)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        given = (argument.rpartition("=") for argument in (sys.argv[1:] if args is None else args))
        try:
            super().parse_arguments(parser, [f"{key}{equals}{with_fractions(value)}" for key, equals, value in given])
        except UnicodeDecodeError as error:
            raise CostaError("a config file is not in UTF-8: save it again in that encoding") from error

    def before_instantiate_classes(self) -> None:
        config = self.config[str(self.subcommand)]
        check_format_version(config.format_version or CONFIG_VERSION, CONFIG_VERSION, "the config")
        for name, schema in {"model": DenoiserTraining, "data": ImageData, **CALLBACKS}.items():
            check_filled(schema, config[name].as_dict(), f"{name}.")

    def _parse_ckpt_path(self) -> None:
        """Resolves and checks the checkpoint. Lightning's version would let it override the command line."""
        command = self.config.subcommand
        config = self.config[command]
        last = Path(config.trainer.default_root_dir or ".") / LAST
        source = config.ckpt_path
        if command != "fit":
            source = last if source == "last" else source or config.model.weights or last
            if source == last and not last.exists():
                raise CostaError(f"nothing to {command}: there is no {last}; pass --ckpt_path or --model.weights")
            config.model.weights, config.model.grow_from, config.ckpt_path = str(source), None, None
        elif source == "last" and not last.exists():
            rank_zero_info(f"There is no {last} yet, so training starts from step 0")
            config.ckpt_path = None
        elif source:
            path = last if source == "last" else locate(source)
            read_denoiser(path)
            if path.suffix == ".safetensors":
                raise CostaError(f"{source} holds no training state; start from it with --model.weights")
            config.ckpt_path = str(path)

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise CostaError(" ".join(str(error).split())[:600]) from error

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        config = self.config_init[str(self.subcommand)]
        settings = config.trainer
        root = Path(settings.default_root_dir or ".")
        root.mkdir(parents=True, exist_ok=True)
        if settings.logger in (None, True):
            run_id = stored_run_id(Path(config.ckpt_path)) if config.ckpt_path else None
            kwargs["logger"] = default_logger(root, run_id) if self.subcommand == "fit" else False
        callbacks, plugins = _listed(settings.callbacks), _listed(settings.plugins)
        if settings.enable_progress_bar is not False and not any(isinstance(c, ProgressBar) for c in callbacks):
            callbacks.append(StepProgressBar(refresh_rate=1 if sys.stdout.isatty() else 50))
        config.checkpoint.enabled = settings.enable_checkpointing is not False and not settings.fast_dev_run
        # Checkpoints is a plain callback, so this only keeps Lightning from adding a second one.
        kwargs["enable_checkpointing"] = any(type(c).__name__ == "ModelCheckpoint" for c in callbacks)
        return super().instantiate_trainer(
            callbacks=[*callbacks, Dashboard()], plugins=[*plugins, AtomicCheckpointIO()], **kwargs
        )

    def fit(self, **kwargs: Any) -> None:
        try:
            self.trainer.fit(**kwargs)
            if self.trainer.is_global_zero:
                for name, value in (self.model.metrics | self.config_init.fit.evaluation.summary).items():
                    print(f"{name:<28}{value:.4f}")
                if self.config_init.fit.checkpoint.enabled:
                    print(f"Checkpoint: {Path(self.trainer.default_root_dir) / LAST}")
        finally:
            if wandb.run:
                print(close_run(wandb.run, resumed=bool(kwargs.get("ckpt_path"))))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value] * (value is not None)


class _NoAdvertisements(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        return not any(word in record.getMessage() for word in ("Tip:", "TPU available"))


def run_lightning(arguments: list[str] | None = None) -> TrainingCLI:
    """Runs fit, validate or test, from `arguments` or else from the command line."""
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", message=".*(LightningCLI's args parameter|LeafSpec).*")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_NoAdvertisements())
    set_loader("fractions", lambda text: with_fractions(get_loader("yaml")(text)), exceptions=(yaml.YAMLError,))
    return TrainingCLI(
        DenoiserTraining,
        ImageData,
        args=arguments,
        trainer_defaults=TRAINER_DEFAULTS,
        seed_everything_default=0,
        save_config_callback=SaveConfig,
        save_config_kwargs={"save_to_log_dir": False},
        parser_class=BriefParser,
        parser_kwargs={"prog": "costa", "parser_mode": "fractions"},
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )
