"""A GPU gives what the CPU gives. `pytest -m gpu` runs these."""

import csv

import pytest
import torch
import yaml
from lightning.pytorch import Trainer

import costa
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver

pytestmark = pytest.mark.gpu
DEVICES = ("cpu", "cuda")


def decibels(x, other):
    return -10 * (x.cpu() - other.cpu()).square().mean().log10()


def blurred(photo, device):
    return Problem("motion:1").measure(photo.to(device), seed=0)


def test_restore_agrees(photo):
    cases = [blurred(photo, device) for device in DEVICES]
    assert decibels(*(costa.restore(m.y, m.physics, m.noise).x for m in cases)) > 60


def test_a_stabilized_run_agrees(photo):
    def run(device):
        m = blurred(photo, device)
        anchor = costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise)
        operator = Solver(gamma=3).operator(costa.load_denoiser("v1c").to(device), m.data, m.noise)
        return costa.stabilize(operator, anchor, m.x0, 20, reference=m.clean)

    ours, theirs = map(run, DEVICES)
    assert ours.theta.max() > 0 and torch.allclose(ours.psnr, theirs.psnr.cpu(), atol=0.05)


def test_the_anchor_needs_little_memory(photo):
    m = blurred(photo, DEVICES[1])
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise).fixed_point()
    assert torch.cuda.max_memory_allocated() - before < 0.5e9


def test_evaluate_gives_the_same_table(cli, photos, tmp_path):
    config = {"datasets": [str(photos / "held")], "crop": 32, "iterations": 10, "denoisers": {"v1c": {"name": "v1c"}}}
    config |= {"problems": {"blur": {"kernels": ["gaussian:1", "disc:2"]}}, "solvers": {"pgd": {"gamma": 1.5}}}
    config |= {"methods": ["anchor", "vanilla", "equivariant", "stabilized"]}
    (file := tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    tables = []
    for device in DEVICES:
        assert cli("evaluate", "--config", file, "--out", tmp_path / device, "--accelerator", device)[0] == 0
        rows = csv.DictReader((tmp_path / device / "cases.csv").read_text().splitlines())
        tables.append([float(row["final_psnr"]) for row in rows])
    assert tables[1] == pytest.approx(tables[0], abs=0.02)


@pytest.mark.parametrize(("weights", "objective"), [("v1c", "denoising"), ("compact", "schedule")])
def test_training_takes_the_same_first_steps(photos, weights, objective):
    def loss(device):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        trainer = Trainer(accelerator=device, devices=1, max_steps=3, limit_val_batches=0, **quiet)
        module = costa.DenoiserTraining(weights=weights, objective=objective, ema=0.9, warmup=20)
        trainer.fit(module, costa.ImageData((str(photos / "train"),), patch_size=36, batch_size=2))
        return trainer.callback_metrics["train/loss"].item()

    on_cpu, on_gpu = map(loss, DEVICES)
    assert on_gpu == pytest.approx(on_cpu, rel=0.05)
