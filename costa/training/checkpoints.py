"""last.ckpt: written whole or not at all, regularly, at the end and on a signal to stop."""

from math import inf
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_info

from costa.atomic import atomic_path
from costa.checks import check_positive
from costa.denoisers.storage import HEADER_KEY, read_stored
from costa.training.loggers import log_pending_row, logging_step, wandb_run
from costa.training.pnp_callback import PnPEvaluation
from costa.training.run_folder import LAST, continues, is_trial, set_aside
from costa.training.signals import StopRequests, requeue, requeue_signal, slurm_job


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
        self._requests, self._stopped = StopRequests(), False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        root = Path(trainer.default_root_dir)
        self._last, self._stopped = root / LAST, False
        self._requests.listen(trainer)
        if trainer.is_global_zero and not is_trial(trainer) and not continues(root, trainer.ckpt_path):
            set_aside(root)
        if logging_step(trainer) < trainer.global_step:  # the checkpoint is from the end of a batch
            _catch_up_on_validation(trainer)

    def save(self, trainer: Trainer) -> None:
        if self.enabled:
            trainer.save_checkpoint(self._last, weights_only=False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        if trainer.fit_loop._should_accumulate():
            return
        if received := self._requests.agreed(trainer):
            self._stop(trainer, received)
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # Lightning then validates, so that the last weights have figures of their own
        regular = trainer.global_step % self.every_n_steps == 0
        if regular or _pause_follows(trainer):
            self.save(trainer)
        if regular and self.enabled and self.keep_all:
            trainer.save_checkpoint(self._last.with_name(f"step-{trainer.global_step}.ckpt"), weights_only=False)

    def _stop(self, trainer: Trainer, received: int) -> None:
        self._stopped = True
        log_pending_row(trainer)
        self.save(trainer)
        rank_zero_info(f"Stopped at step {trainer.global_step}." + " Continue with --ckpt_path last" * self.enabled)
        if received == requeue_signal(trainer) and trainer.is_global_zero:
            requeue()
        trainer.strategy.barrier()  # a launcher ends all ranks when the first one exits
        raise SystemExit(128 + received)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.save(trainer)
        if self.enabled and self.upload and (run := wandb_run(trainer)):
            run.log_artifact(self._last, name=f"model-{run.id}", type="model")

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if run := wandb_run(trainer):
            checkpoint[f"{HEADER_KEY}_wandb_id"] = run.id
        if job := slurm_job():
            checkpoint[f"{HEADER_KEY}_job"] = [job, self._stopped]


def _pause_follows(trainer: Trainer) -> bool:
    """Signals wait for a validation or an evaluation to end, and a scheduler may kill the run before then."""
    validates = (
        trainer.enable_validation and (trainer.fit_loop.total_batch_idx + 1) % (trainer.val_check_batch or inf) == 0
    )
    callbacks = getattr(trainer, "callbacks", [])
    return validates or any(isinstance(each, PnPEvaluation) and each.is_due(trainer) for each in callbacks)


def _catch_up_on_validation(trainer: Trainer) -> None:
    """A checkpoint is written before its step's validation, which Lightning would skip on resuming."""
    batches = trainer.global_step * trainer.accumulate_grad_batches
    if trainer.enable_validation and batches % (trainer.val_check_batch or inf) == 0:
        loop = trainer.fit_loop.epoch_loop.val_loop
        trainer.validating, loop.restarting = True, False
        loop.run()
        trainer.training = True


def _stored(path: Path, key: str) -> Any:
    return torch.load(path, map_location="cpu", weights_only=True).get(f"{HEADER_KEY}_{key}")


def stored_run_id(path: Path) -> str | None:
    return _stored(path, "wandb_id")


def stored_job(path: Path) -> tuple[str | None, bool]:
    """The SLURM job that wrote a checkpoint, and whether it was being stopped."""
    read_stored(path)  # for its plain error, if the file is damaged
    job, stopped = _stored(path, "job") or (None, False)
    return job, stopped
