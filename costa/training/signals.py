"""Requests to stop, which schedulers and torchrun send to every process of a run."""

import multiprocessing
import os
import signal
import subprocess
import threading

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

USER_SIGNAL = getattr(signal, "SIGUSR1", None)  # Windows has none


def outlive_signals(signals: set[int], worker: int) -> None:
    """For a loader's worker. If it died first, the main process would raise before it could save."""
    if not hasattr(signal, "sigwaitinfo"):
        if hasattr(os, "setpgrp"):
            os.setpgrp()
        return
    parent = multiprocessing.parent_process()

    def obey_the_parent_alone() -> None:
        # Ignoring the parent too would hang its exit, which terminates and then joins any worker that is left.
        while signal.sigwaitinfo(signals).si_pid != (parent and parent.pid):
            pass
        os._exit(0)

    for number in signals:
        signal.signal(number, lambda *_: None)  # for threads that began before the mask was set
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    threading.Thread(target=obey_the_parent_alone, daemon=True).start()


def requeue_signal(trainer: Trainer) -> int | None:
    environment = trainer._accelerator_connector.cluster_environment
    return (
        environment.requeue_signal if isinstance(environment, SLURMEnvironment) and environment.auto_requeue else None
    )


def stop_signals(trainer: Trainer | None) -> set[int]:
    return {number for number in (signal.SIGTERM, USER_SIGNAL, requeue_signal(trainer) if trainer else None) if number}


def slurm_job() -> str | None:
    """This job, as scontrol names it."""
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
        return f"{array}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
    return os.environ.get("SLURM_JOB_ID")


def requeue() -> None:
    command = ["scontrol", "requeue", str(slurm_job())]
    try:
        subprocess.run(command, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        rank_zero_warn(f"`{' '.join(command)}` failed ({error}); submit the job again with --ckpt_path last")
    else:
        rank_zero_info(f"Requeued job {slurm_job()}")
