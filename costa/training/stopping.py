"""Stopping a run on a signal, so that it can be resumed."""

import os
import signal
import threading
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_info

from costa.denoisers.storage import HEADER_KEY
from costa.training.checkpoints import Checkpoints, stored_entry
from costa.training.signals import requeue, requeue_signal, slurm_job, stop_signals

JOB = f"{HEADER_KEY}_job"


class StopRequests(Callback):
    """Saves at the end of the step in which a signal came, and exits once Lightning has logged and validated it.

    Lightning's handlers save, or run a collective, from inside the signal: in mid-step, and on some ranks only.
    Lightning puts the earlier handlers back when the run ends.
    """

    def __init__(self, checkpoints: Checkpoints) -> None:
        self.checkpoints = checkpoints
        self._received: set[int] = set()
        self._stopping: int | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in stop_signals(trainer):
                # SIGUSR1 is left to a handler of the user's own.
                if number in (signal.SIGTERM, requeue_signal(trainer)) or not callable(signal.getsignal(number)):
                    signal.signal(number, lambda received, _: self._received.add(received))

    def agreed(self, trainer: Trainer) -> int | None:
        """A signal that any rank has had, the same on all. Every rank must ask."""

        def anywhere(received: bool) -> bool:
            return trainer.strategy.reduce_boolean_decision(received, all=False)

        if not anywhere(bool(self._received)):
            return None
        others = sorted(stop_signals(trainer) - {signal.SIGTERM})
        return next((number for number in others if anywhere(number in self._received)), signal.SIGTERM)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        self._step = trainer.global_step
        if not self._stopping:
            return
        advice = " Continue with --ckpt_path last" if self.checkpoints.enabled else ""
        rank_zero_info(f"Stopped at step {trainer.global_step}.{advice}")
        if self._stopping == requeue_signal(trainer) and trainer.is_global_zero:
            requeue()
        trainer.strategy.barrier()  # a launcher ends all ranks when the first one exits
        raise SystemExit(128 + self._stopping)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        if trainer.global_step > self._step and (received := self.agreed(trainer)):
            self._stopping = received
            self.checkpoints.save(trainer)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if job := slurm_job():
            checkpoint[JOB] = [job, bool(self._stopping)]


def was_requeued(checkpoint: Path) -> bool:
    """Whether this SLURM job wrote the checkpoint before it was started again."""
    if not SLURMEnvironment.detect():
        return False
    job, stopped = stored_entry(checkpoint, JOB) or (None, False)
    return job == slurm_job() and (stopped or os.environ.get("SLURM_RESTART_COUNT", "0") != "0")
