import copy
import csv
import math

import pytest
import torch
from lightning.pytorch import Trainer

import costa
from costa.denoisers.pyramid.symmetry import Bank, features
from costa.denoisers.storage import read_denoiser
from costa.training.checkpoints import Checkpoints
from costa.training.muon import Muon


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
def test_muon_takes_over_from_torchs_and_differs_by_rounding_alone(shape):
    gradients = torch.randn(4, *shape, generator=torch.Generator().manual_seed(0))
    reference, weight = (torch.nn.Parameter(torch.ones(shape)) for _ in range(2))
    theirs = torch.optim.Muon([reference], lr=0.1, weight_decay=0.5, adjust_lr_fn="match_rms_adamw")
    ours = Muon([{"params": [weight]}], weight_decay=0.5)
    for gradient in gradients:
        ours.load_state_dict(copy.deepcopy(theirs.state_dict()))
        before = weight.data.copy_(reference.data).clone()
        for parameter, optimizer in ((reference, theirs), (weight, ours)):
            parameter.grad = gradient.clone()
            optimizer.step()
        assert (weight - reference).norm() < 0.05 * (reference - 0.95 * before).norm()


def test_a_bank_of_turned_filters_moves_as_the_whole_matrix_would():
    bank = Bank(features(8), 16)
    whole, gradient = torch.nn.Parameter(bank().detach().permute(0, 2, 3, 1).flatten(1)), torch.randn(2, 72)
    bank.weight.grad, whole.grad = gradient, gradient[:, bank.copies].flatten(0, 1)
    Muon([{"params": [bank.weight, whole], "lr": 0.1}], 0.1, {bank.weight: bank.copies}).step()
    assert torch.allclose(bank().permute(0, 2, 3, 1).flatten(1), whole, atol=1e-5)


def test_weights_that_are_updated_together_move_as_each_would_alone():
    shapes = [(4, 3, 3, 3), (4, 3, 3, 3), (4, 27), (30, 8), (30, 8), (8, 8), (5,), (5,)]
    together = [torch.nn.Parameter(torch.randn(shape)) for shape in shapes]
    alone = copy.deepcopy(together)
    optimizers = [Muon([{"params": weights, "lr": 0.1}], 0.1) for weights in (together, *([each] for each in alone))]
    for step in range(3):
        for index, (weight, twin) in enumerate(zip(together, alone, strict=True)):
            weight.grad = twin.grad = None if index == step else 10.0**-index * torch.randn_like(weight)
        for optimizer in optimizers:
            optimizer.step()
    assert all(torch.allclose(*pair, atol=1e-5) for pair in zip(together, alone, strict=True))


@pytest.mark.parametrize(
    ("loss", "message"),
    [(lambda x, _: x.sum() * math.nan, "loss is nan at step 0"), (lambda x, _: (0 * x.sum()).sqrt(), "weights are")],
    ids=["loss", "gradient"],
)
def test_what_is_not_finite_ends_the_run_before_it_is_saved(photos, tmp_path, loss, message):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "limit_val_batches": 0}
    trainer = Trainer(max_steps=1, accelerator="cpu", default_root_dir=tmp_path, callbacks=[Checkpoints(1)], **quiet)
    with pytest.raises(costa.CostaError, match=message):
        trainer.fit(costa.DenoiserTraining(loss=loss), costa.ImageData((str(photos / "train"),), patch_size=16))
    assert not (tmp_path / "last.ckpt").exists()


@pytest.mark.slow
def test_a_constant_rate_follows_the_plan_that_a_run_is_resumed_with(cli, config, tmp_path):
    def fit(name, steps, decay):
        logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path / name)}}
        trainer = {"max_steps": steps, "logger": logger, "log_every_n_steps": 1}
        file = config(name, model={"decay_steps": decay}, trainer=trainer)
        assert cli("fit", "--config", file, "--ckpt_path", "last")[0] == 0
        return read_denoiser(tmp_path / name / "last.ckpt")

    unbroken, first, extended = fit("unbroken", 8, 3), fit("run", 4, 0), fit("run", 8, 3)
    assert all(map(torch.equal, unbroken[0].parameters(), extended[0].parameters()))
    rows = csv.DictReader(next((tmp_path / "unbroken").rglob("metrics.csv")).read_text().splitlines())
    # Each row has the rate of the step to come.
    rates = [float(row["lr/tau"]) / 5e-2 for row in rows if row["lr/tau"]]
    assert rates == pytest.approx([1, 1, 1, 1, 0.75, 0.5, 0.25, 0])
    assert extended[1]["cpu_seconds"] > first[1]["cpu_seconds"] > 0
