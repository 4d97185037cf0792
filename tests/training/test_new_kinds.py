"""A network is a folder and an objective a file: nothing else has to know them."""

import sys
from dataclasses import dataclass
from types import ModuleType

import pytest
import torch

import costa
from costa.denoisers import kinds
from costa.denoisers.storage import read_denoiser
from costa.training import objectives
from costa.training.objectives.objective import Objective


@dataclass(frozen=True)
class ToyConfig:
    widths: tuple[int, ...] = (2,)


class Toy(torch.nn.Conv2d):
    def __init__(self, config):
        super().__init__(1, *config.widths, 3, padding=1)
        self.config = config

    def forward(self, x, sigma):
        return super().forward(x).mean(1, keepdim=True)


class Flat(Objective):
    @dataclass(frozen=True)
    class Options:
        height: float = 0.5

    kinds, uses_images = ("toy",), False

    @staticmethod
    def draw(batch, settings):
        return {"x": torch.full((len(batch["seeds"]), 1, *batch["patches"].shape[1:3]), settings.options.height)}

    def loss(self, batch, step):
        return self.error(self.denoiser(batch["drawn"]["x"], 0), batch["drawn"]["x"])

    def trials(self, clean, index):
        x = torch.full((1, 1, *clean.shape[2:]), self.settings.options.height)
        yield "flat", self.denoiser(x, 0), x


@pytest.fixture
def toy(config, monkeypatch):
    for name, members in {
        "costa.denoisers.toy.kind": {"KIND": kinds.Kind(ToyConfig, Toy, "muon"), "ToyConfig": ToyConfig},
        "costa.training.objectives.flat": {"Flat": Flat},
    }.items():
        monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
        vars(module).update(members)
        monkeypatch.setattr([*members.values()][-1], "__module__", name)
    monkeypatch.setitem(sys.modules, "costa.denoisers.toy", ModuleType("costa.denoisers.toy"))
    for user in ("denoisers.kinds", "training.module", "training.parser", "training.lightning_cli"):
        monkeypatch.setattr(f"costa.{user}.kind_names", lambda: ["contractive", "toy"])
    monkeypatch.setattr(objectives, "objective_names", lambda: ["flat"])
    model = {"kind": "toy", "toy": {"widths": [4]}, "objective": "flat", "contractive": {}}
    model |= {"objective_options": {"height": 0.25}, "learning_rates": {"network": 0.02}, "decay_steps": 0}
    return lambda name, steps, **more: config(
        name, model=model | more, data={"root": "nowhere"}, trainer={"max_steps": steps, "limit_val_batches": 1}
    )


def test_a_new_network_trains_on_its_own_scenes_and_is_exported(cli, toy, tmp_path):
    assert cli("fit", "--config", toy("run", 30))[0] == 0
    assert cli("export", tmp_path / "run/last.ckpt", "-o", tmp_path / "toy.safetensors")[0] == 0
    network, header = read_denoiser(tmp_path / "toy.safetensors")
    assert network.config == ToyConfig((4,)) and header["metrics"]["val/psnr_flat"] > 25
    assert costa.DenoiserTraining.load_from_checkpoint(tmp_path / "run/last.ckpt").denoiser.config == network.config


@pytest.mark.slow
def test_saved_weights_are_the_average_of_an_undisturbed_run_and_resume_exactly(cli, toy, tmp_path):
    def fit(name, steps, **more):
        assert cli("fit", "--config", toy(name, steps, **more), "--ckpt_path", "last")[0] == 0
        return read_denoiser(tmp_path / name / "last.ckpt")[0].weight

    second, averaged_second = fit("plain", 2), fit("averaged", 2, ema=0.2)
    third, averaged_third = fit("plain", 3), fit("averaged", 3, ema=0.2)
    assert not torch.allclose(second, averaged_second)
    assert torch.allclose(averaged_third, 0.2 * averaged_second + 0.8 * third, atol=1e-6)
    assert torch.equal(averaged_third, fit("unbroken", 3, ema=0.2))
