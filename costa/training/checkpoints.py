"""last.ckpt: written whole or not at all, regularly and at the end."""

from math import inf
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from costa.atomic import atomic_path
from costa.checks import check_positive
from costa.denoisers.storage import HEADER_KEY, read_stored
from costa.training.loggers import wandb_run
from costa.training.pnp_callback import PnPEvaluation
from costa.training.run_folder import LAST, continues, is_trial, set_aside

RUN_ID = f"{HEADER_KEY}_wandb_id"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning stages its file in the temporary folder, and a move from another file system is not atomic."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(Path(path)) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None) -> dict[str, Any]:
        return torch.load(path, map_location=map_location, weights_only=True)


class Checkpoints(Callback):
    """Keeps last.ckpt in the trainer's default_root_dir.

    Args:
        every_n_steps: How often to save.
        keep_all: Also keep each save, as step-N.ckpt.
        upload: Log the final checkpoint as a W&B artifact.
    """

    def __init__(self, every_n_steps: int = 500, keep_all: bool = False, upload: bool = False) -> None:
        check_positive(every_n_steps=every_n_steps)
        self.every_n_steps, self.keep_all, self.upload = every_n_steps, keep_all, upload
        self.enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        root = Path(trainer.default_root_dir)
        self._last = root / LAST
        self._step = trainer.global_step
        self._is_final = False
        if trainer.is_global_zero and not is_trial(trainer) and not continues(root, trainer.ckpt_path):
            set_aside(root)

    def save(self, trainer: Trainer) -> None:
        if self.enabled:
            trainer.save_checkpoint(self._last, weights_only=False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        if trainer.global_step == self._step:  # gradients are still accumulating
            return
        self._step = trainer.global_step
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # Lightning then validates, so that the last weights have figures of their own
        regular = trainer.global_step % self.every_n_steps == 0
        if regular or _pause_follows(trainer):
            self.save(trainer)
        if regular and self.enabled and self.keep_all:
            trainer.save_checkpoint(self._last.with_name(f"step-{trainer.global_step}.ckpt"), weights_only=False)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Resumed from the end of a run whose last step had a regular validation, Lightning would count that step twice.
        if trainer.should_stop and _validation_is_due(trainer):
            self.save(trainer)
            self._is_final = True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._is_final:
            self.save(trainer)
        if self.enabled and self.upload and (run := wandb_run(trainer)):
            run.log_artifact(self._last, name=f"model-{run.id}", type="model")

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if run := wandb_run(trainer):
            checkpoint[RUN_ID] = run.id


def _validation_is_due(trainer: Trainer) -> bool:
    batches = trainer.global_step * trainer.accumulate_grad_batches
    return trainer.enable_validation and batches % (trainer.val_check_batch or inf) == 0


def _pause_follows(trainer: Trainer) -> bool:
    """Signals wait for a validation or an evaluation to end, and a scheduler may kill the run before then."""
    callbacks = getattr(trainer, "callbacks", [])
    evaluates = any(isinstance(each, PnPEvaluation) and each.is_due(trainer) for each in callbacks)
    return evaluates or _validation_is_due(trainer)


def stored_entry(path: Path, key: str) -> Any:
    read_stored(path)  # for its plain error, if the file is damaged
    return torch.load(path, map_location="cpu", weights_only=True).get(key)
