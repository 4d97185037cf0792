"""W&B that never prompts, and pictures for whichever loggers can take them."""

from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger, WandbLogger

from costa.tracking import wandb_settings


def default_logger(folder: Path, run_id: str | None = None) -> WandbLogger:
    settings = wandb_settings(folder)
    # An offline run cannot be resumed in place: its parts share an id, and join when they are synced.
    logger = WandbLogger(
        save_dir=folder, id=run_id, resume=None if settings["mode"] in ("offline", "disabled") else "allow", **settings
    )
    logger._wandb_init.pop("anonymous", None)  # W&B warns about this argument, which Lightning always passes
    return logger


def wandb_run(trainer: Trainer) -> Any:
    """The W&B run on rank zero, if there is one."""
    if not trainer.is_global_zero:
        return None
    return next((logger.experiment for logger in trainer.loggers if isinstance(logger, WandbLogger)), None)


def logging_step(trainer: Trainer) -> int:
    """The step under which Lightning logs the latest batch: it counts from 0."""
    return max(trainer.global_step - 1, 0)


def log_picture(trainer: Trainer, key: str, picture: np.ndarray, step: int) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            logger.log_image(key, [picture], step=step)
        elif isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(key, picture, step, dataformats="HWC")
