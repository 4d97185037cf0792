"""LightningCLI, with this project's defaults."""

import logging
import os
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
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from costa.atomic import write_text
from costa.checks import check_format_version
from costa.config_files import check_size, distrust_configs
from costa.datasets.locate import find_file, find_images
from costa.denoisers.loading import locate
from costa.denoisers.storage import read_stored
from costa.errors import CostaError, first_line
from costa.evaluation.black_box import BlackBox
from costa.evaluation.config_file import CONFIG_VERSION, check_filled, with_fractions
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver
from costa.tracking import close_run
from costa.training.arguments import checkpoint_to_resume, spelled_out, weights_to_score, with_entry, without_free_form
from costa.training.checkpoints import AtomicCheckpointIO, Checkpoints, stored_run_id
from costa.training.dashboard import Dashboard
from costa.training.data import ImageData
from costa.training.loggers import default_logger
from costa.training.measurement_files import is_measurements
from costa.training.module import DenoiserTraining
from costa.training.pnp_callback import PnPEvaluation
from costa.training.recipe import FALLBACKS, OF_THE_PHYSICS, SCORED_WITH, VALIDATED_WITH, recorded
from costa.training.run_folder import CONFIG, LAST


class ConfiguredEvaluation(PnPEvaluation):
    # The same arguments, narrowed to what a config can spell, which keeps keys such as evaluation.problem.noise.
    __doc__ = PnPEvaluation.__doc__

    def __init__(
        self,
        images: str | None = None,
        black_box: BlackBox = BlackBox(),
        solver: Solver = Solver(gamma=1.9),
        problem: Problem = Problem("gaussian:1.6"),
        crop: int | None = 256,
        iterations: int = 500,
        every_n_steps: int | None = None,
    ) -> None:
        super().__init__(images, black_box, solver, problem, crop, iterations, every_n_steps)

    @property
    def state_key(self) -> str:
        return PnPEvaluation.__qualname__


CALLBACKS = {"checkpoint": Checkpoints, "evaluation": ConfiguredEvaluation}
# For validate and test, when no config names the images. It takes a minute on a CPU.
SCORING_DEFAULTS = {"evaluation.images": "CBSD10", "evaluation.crop": 96, "evaluation.iterations": 100}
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
        path, text = Path(trainer.default_root_dir) / CONFIG, self.parser.dump(self.config, skip_none=False)
        if path.exists() and _settings(path.read_text("utf-8", "replace")) != _settings(text):
            path.replace(path.with_name(f"config-until-{trainer.global_step}.yaml"))
        write_text(path, text)
        for logger in trainer.loggers:
            logger.log_hyperparams(yaml.safe_load(text))


def _settings(config: str) -> list[str]:
    return [line for line in config.splitlines() if not line.startswith("ckpt_path:")]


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

    def _parse(self, parser: LightningArgumentParser, arguments: list[str]) -> None:
        arguments, free_form = without_free_form(arguments)
        super().parse_arguments(parser, arguments)
        model = self.config[self.config.subcommand].model
        for key, text in free_form:
            name, *inner = key.split(".")
            try:
                model[name] = with_entry(model[name], inner, _load_yaml(text))
            except yaml.YAMLError as error:
                raise CostaError(f"--model.{key} is not valid YAML: {first_line(error)}") from error

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            self._parse(parser, arguments := spelled_out(sys.argv[1:] if args is None else args))
            command = self.config.subcommand
            if command != "fit":
                self._parser(command).set_defaults(_scoring_defaults(self.config[command], command))
                self._parse(parser, arguments)
        except UnicodeDecodeError as error:  # jsonargparse reads in the locale's encoding
            if error.encoding != "utf-8":
                raise CostaError("a config file is not in this system's encoding: set PYTHONUTF8=1") from error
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
        root = Path(config.trainer.default_root_dir or ".")
        if command != "fit":
            source = weights_to_score(config.ckpt_path or config.model.weights, root, command)
            config.model.weights, config.model.grow_from, config.ckpt_path = source, None, None
            return
        if os.environ.get("WANDB_SWEEP_ID") and (run_id := os.environ.get("WANDB_RUN_ID")) and root.name != run_id:
            root /= run_id  # a sweep's runs share a config, and may run at once
            config.trainer.default_root_dir = str(root)
        config.ckpt_path = checkpoint_to_resume(config.ckpt_path, root)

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
        if self.subcommand != "fit":
            _skip_without_images(config.evaluation, config.data.root)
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
            if self.trainer.is_global_zero and self.config_init.fit.checkpoint.enabled:
                print(f"Checkpoint: {Path(self.trainer.default_root_dir) / LAST}")
        finally:
            if wandb.run:
                print(close_run(wandb.run, resumed=bool(kwargs.get("ckpt_path"))))

    def after_validate(self) -> None:
        if figure := self.config_init[str(self.subcommand)].evaluation.figure_path:
            print(f"Figure: {figure}\nCurves: {figure.with_suffix('.csv')}")

    after_test = after_validate


def _scoring_defaults(config: Any, command: str) -> dict[str, Any]:
    """The settings under which the weights were validated, where no config or flag says otherwise."""
    root = Path(config.trainer.default_root_dir or ".")
    header = read_stored(locate(weights_to_score(config.ckpt_path or config.model.weights, root, command)))[0]
    model, missing = recorded(header)
    missing = [key for key in missing if key in SCORED_WITH and config.model[key] == FALLBACKS.get(key)]
    validation = header.get("validation", {})
    defaults = {f"model.{key}": value for key, value in model.items()}
    if "class_path" in (config.model.physics or ()):  # the user's own physics stands whole
        defaults = {key: value for key, value in defaults.items() if key.removeprefix("model.") not in OF_THE_PHYSICS}
    if config.model.objective not in (None, model.get("objective")):
        defaults.pop("model.objective_options", None)
    defaults |= {key: validation[key] for key in VALIDATED_WITH if key in validation}
    if config.data.validation != "BSD32" or command == "test":
        defaults.pop("data.validation", None)
    elif not _is_there(defaults.get("data.validation", "BSD32"), config.data.root):
        missing.append(f"validation set, {defaults.pop('data.validation', 'BSD32')}")
    if missing and header.get("metrics"):
        message = f"these weights were validated with their own {' and '.join(missing)}, so the figures will differ"
        rank_zero_only(print)(f"costa: warning: {message}", file=sys.stderr)
    return defaults | (SCORING_DEFAULTS if config.evaluation.images is None else {})


def _is_there(name: str, root: str | None) -> bool:
    try:
        return bool(find_file(name) if is_measurements(name) else find_images(name, Path(root) if root else None))
    except CostaError:
        return False


def _skip_without_images(evaluation: PnPEvaluation, root: Path | None) -> None:
    """The other scores are still worth having."""
    try:
        if evaluation.images is None:
            raise CostaError("evaluation.images is null")
        if evaluation.images == SCORING_DEFAULTS["evaluation.images"]:
            find_images(str(evaluation.images), root)
    except CostaError as error:
        evaluation.images = None
        rank_zero_only(print)(f"costa: warning: no PnP evaluation: {error}", file=sys.stderr)


def _load_yaml(text: str) -> Any:
    """jsonargparse reads every flag and file through this."""
    check_size(text, "a config")
    return with_fractions(get_loader("yaml")(text))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value] * (value is not None)


class _NoAdvertisements(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        return not any(word in record.getMessage() for word in ("Tip:", "TPU available"))


def run_lightning(arguments: list[str] | None = None, report: bool = True) -> TrainingCLI:
    """Runs fit, validate or test, from `arguments` or else from the command line."""
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", message=".*(LightningCLI's args parameter|LeafSpec).*")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_NoAdvertisements())
    distrust_configs()
    set_loader("fractions", _load_yaml, exceptions=(yaml.YAMLError,))
    cli = TrainingCLI(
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
    if report and cli.subcommand == "fit" and cli.trainer.is_global_zero:
        for name, value in (cli.model.metrics | cli.config_init.fit.evaluation.summary).items():
            print(f"{name:<28}{value:.4f}")
    return cli
