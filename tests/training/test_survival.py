"""Several processes, signals and resuming, through the real command."""

import csv
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import yaml

from costa.denoisers.storage import read_denoiser
from costa.training.checkpoints import RUN_ID, AtomicCheckpointIO, stored_entry
from costa.training.pnp_callback import PnPEvaluation
from costa.training.stopping import StopRequests

ANCHOR = yaml.safe_load((Path(__file__).parents[2] / "configs/anchor.yaml").read_text())["model"]


def command(config, *arguments, launcher=()):
    return [sys.executable, *launcher, "-m", "costa", "fit", "--config", str(config), *arguments]


def torchrun():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    return ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]


def largest_difference(*folders, file="last.ckpt"):
    first, second = (read_denoiser(folder / file)[0].parameters() for folder in folders)
    return max((a - b).abs().max().item() for a, b in zip(first, second, strict=True))


def figures(output):
    lines = [line.split() for line in output.splitlines() if "psnr" in line or "ssim" in line]
    return {name: float(value) for name, value in lines}


@pytest.mark.parametrize("model", [{}, ANCHOR], ids=["denoising", "fixed_point"])
@pytest.mark.slow
def test_two_processes_match_one(cli, config, tmp_path, model):
    sections = {"model": model, "evaluation": {"images": "held"}}
    alone = cli("fit", "--config", config("one", **sections))[1]
    shared = subprocess.check_output(command(config("two", **sections), "--trainer.devices=2"), text=True, timeout=600)
    assert largest_difference(tmp_path / "one", tmp_path / "two") < 1e-4
    assert "stabilized_final_psnr" in figures(alone) and figures(shared) == pytest.approx(figures(alone), abs=2e-3)


def interrupted(config, last, sent, *arguments, launcher=(), whole_group=False):
    """Sends the signal once there is a checkpoint, and gives the exit status and the output."""
    # A W&B service shared with this process would outlive the kill, and keep the run open.
    environment = {name: value for name, value in os.environ.items() if name != "WANDB_SERVICE"}
    process = subprocess.Popen(
        command(config, *arguments, launcher=launcher),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=environment,
        start_new_session=True,
    )
    while not last.exists() and process.poll() is None:
        time.sleep(0.01)
    (os.killpg if whole_group else os.kill)(process.pid, sent)
    output = process.communicate(timeout=300)[0]
    return process.returncode, output


@pytest.mark.slow
def test_torchrun_matches_one_process_and_resumes_after_sigterm_to_its_group(cli, config, tmp_path):
    sections = {"data": {"workers": 2}, "trainer": {"max_steps": 100, "val_check_interval": 100, "devices": 2}}
    cli("fit", "--config", config("one", trainer={"max_steps": 100}, checkpoint={"keep_all": True}))
    unbroken = config("unbroken", **sections, checkpoint={"keep_all": True})
    subprocess.check_call(command(unbroken, launcher=torchrun()), timeout=600)
    assert largest_difference(tmp_path / "one", tmp_path / "unbroken", file="step-20.ckpt") < 1e-4
    file, last = config(**sections), tmp_path / "run/last.ckpt"
    output = interrupted(file, last, signal.SIGTERM, launcher=torchrun(), whole_group=True)[1]
    assert f"Stopped at step {read_denoiser(last)[1]['steps']}." in output
    subprocess.check_call(command(file, "--ckpt_path=last", launcher=torchrun()), timeout=600)
    assert largest_difference(tmp_path / "unbroken", tmp_path / "run") == 0


@pytest.mark.slow
def test_slurms_signal_saves_once_and_requeues_and_the_same_command_resumes(cli, config, tmp_path, monkeypatch):
    trainer, last = {"max_steps": 200, "val_check_interval": 200}, tmp_path / "run/last.ckpt"
    cli("fit", "--config", config("unbroken", trainer=trainer))
    scontrol = tmp_path / "scontrol"
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\n')
    scontrol.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    for name, value in {"JOB_ID": 7, "JOB_NAME": "fit", "NTASKS": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    file = config(trainer=trainer, data={"workers": 2})
    status, output = interrupted(file, last, signal.SIGUSR1, whole_group=True)
    assert status == 128 + signal.SIGUSR1 and f"Stopped at step {read_denoiser(last)[1]['steps']}." in output
    assert (tmp_path / "calls").read_text() == "requeue 7\n"
    assert cli("fit", "--config", file)[0] == 0 and largest_difference(tmp_path / "unbroken", tmp_path / "run") == 0
    assert list(last.parent.rglob("*.ckpt")) == [last]  # none from a worker, and no run set aside


@pytest.mark.slow
def test_a_checkpoint_from_lightnings_own_requeue_is_resumed_if_it_is_the_latest(cli, config, tmp_path):
    cli("fit", "--config", config(trainer={"max_steps": 20}, checkpoint={"keep_all": True}))
    root = tmp_path / "run"
    (root / "step-10.ckpt").replace(root / "last.ckpt")
    (root / "step-20.ckpt").replace(root / "hpc_ckpt_1.ckpt")
    assert (
        cli("fit", "--config", config(trainer={"max_steps": 21}, checkpoint={"keep_all": True}), "--ckpt_path=last")[0]
        == 0
    )
    assert read_denoiser(root / "last.ckpt")[1]["steps"] == 21 and not list(root.rglob("step-*"))


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights_and_wandb_run(cli, config, tmp_path, sent, status):
    trainer = {"max_steps": 300, "val_check_interval": 100}
    cli("fit", "--config", config("unbroken", trainer=trainer))
    file, last = config(trainer=trainer | {"logger": None}, data={"workers": 2}), tmp_path / "run/last.ckpt"
    assert interrupted(file, last, sent, whole_group=True)[0] == status
    stopped_at, run_id = read_denoiser(last)[1]["steps"], stored_entry(last, RUN_ID)
    assert stopped_at < 300
    status, out, _ = cli("fit", "--config", file, "--ckpt_path", "last")
    assert status == 0 and out.count("offline-run-") == 2 and "--append" not in out
    assert largest_difference(tmp_path / "unbroken", tmp_path / "run") == 0
    assert run_id and stored_entry(last, RUN_ID) == run_id


@pytest.mark.slow
def test_sigterm_to_one_of_two_processes_saves_and_stops_both(config, tmp_path):
    last = tmp_path / "run/last.ckpt"
    status, output = interrupted(config(trainer={"max_steps": 9999}), last, signal.SIGTERM, "--trainer.devices=2")
    assert status == 143 and f"Stopped at step {read_denoiser(last)[1]['steps']}." in output


def test_dying_during_a_save_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    io, path = AtomicCheckpointIO(), tmp_path / "last.ckpt"
    io.save_checkpoint({"step": 1}, path)

    def dies(checkpoint, file):
        file.write(b"half")
        file.flush()
        assert io.load_checkpoint(path) == {"step": 1}
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", dies)
    with pytest.raises(KeyboardInterrupt):
        io.save_checkpoint({"step": 2}, path)
    assert io.load_checkpoint(path) == {"step": 1} and list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.parametrize("step", [3, 4], ids=["at an evaluation", "at a validation"])
def test_a_stopped_and_resumed_run_logs_the_rows_of_an_unbroken_one(cli, config, tmp_path, monkeypatch, step):
    def fit(name):
        logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path / name)}}
        trainer = {"logger": logger, "max_steps": 7, "val_check_interval": 4, "log_every_n_steps": 1}
        evaluation = {"images": "held[:1]", "every_n_steps": 3, "iterations": 1}
        return cli("fit", "--config", config(name, trainer=trainer, evaluation=evaluation), "--ckpt_path=last")[0]

    def logged(name):
        rows = (row for file in (tmp_path / name).rglob("metrics.csv") for row in csv.DictReader(file.open()))
        return sorted((int(row["step"]), key) for row in rows for key in row if row[key] and "/" in key)

    monkeypatch.setattr(PnPEvaluation, "_draw", lambda *_: None)
    fit("unbroken")
    monkeypatch.setattr(StopRequests, "agreed", lambda _, trainer: signal.SIGTERM * (trainer.global_step == step))
    assert [fit("run"), fit("run")] == [143, 0] and logged("run") == logged("unbroken")


@pytest.mark.slow
@pytest.mark.parametrize("accumulated", [1, 2])
def test_an_extended_run_logs_each_step_once(cli, config, tmp_path, accumulated):
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path)}}
    trainer = {
        "logger": logger,
        "log_every_n_steps": 1,
        "val_check_interval": 4,
        "accumulate_grad_batches": accumulated,
    }
    for steps in (3, 4, 6):
        assert cli("fit", "--config", config(trainer=trainer | {"max_steps": steps}), "--ckpt_path=last")[0] == 0
        assert read_denoiser(tmp_path / "run/last.ckpt")[1]["metrics"]
    rows = [row for file in sorted(tmp_path.rglob("metrics.csv")) for row in csv.DictReader(file.open())]
    for key in ("train/loss", "lr/tau"):
        assert [int(row["step"]) for row in rows if row[key]] == list(range(6))


def test_the_sbatch_script_hands_srun_a_command_that_fits_the_job(cli, tmp_path):
    (srun := tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    srun.chmod(0o755)
    job = {"SLURM_CPUS_PER_TASK": "3", "SLURM_JOB_NUM_NODES": "5", "SLURM_NTASKS_PER_NODE": "2"}
    script, path = Path(__file__).parents[2] / "configs/scale/slurm.sbatch", f"{tmp_path}:{os.environ['PATH']}"
    words = subprocess.check_output(["bash", script, "--config", "v1c"], env=job | {"PATH": path}, text=True).split()
    settings = yaml.safe_load(cli(*words[words.index("costa") + 1 :], "--print_config")[1])
    trainer = settings["trainer"]
    assert (trainer["num_nodes"], int(trainer["devices"]), settings["data"]["workers"]) == (5, 2, 2)
