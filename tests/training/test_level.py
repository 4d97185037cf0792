import numpy as np
import pytest
import torch
from torch.nn.functional import interpolate

from costa.diagnosis.level import LevelNetwork, shipped_network
from costa.training.level import blurred, unblurred
from costa.training.level.examples import Example, at_level
from costa.training.level.fitting import fit


def test_costs_are_interpolated_between_the_levels_that_were_tried():
    tried, values = torch.tensor([[0.0, 1, 3]]), torch.tensor([[4.0, 2, 6]])
    assert at_level(torch.tensor([-1, 0.5, 1, 2, 9]), tried, values).tolist() == [4, 3, 2, 4, 6]


def test_a_kernel_that_is_no_blur_gives_no_example_of_blur(photo, monkeypatch):
    kernels = [torch.ones(3, 3) / 9, torch.ones(1, 1)]
    monkeypatch.setattr(blurred, "_problem", lambda x, *_: (x, kernels.pop(), 0.01, torch.ones_like(blurred.LEVELS)))
    example = blurred.example(photo, np.random.default_rng(0))
    assert not kernels and example.features.shape == shipped_network("blurred").mean.shape


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [blurred, unblurred])
def test_an_example_fits_the_shipped_network_and_its_right_level_costs_little(photo, kind, seed):
    example = kind.example(interpolate(photo, 256, mode="bicubic").clamp(0, 1), np.random.default_rng(seed))
    assert example.features.shape == shipped_network(kind.__name__.rpartition(".")[2]).mean.shape
    regret = at_level(example.right[None], example.tried[None], example.regrets[None])
    assert regret < 1 and regret < example.regrets.max()


@pytest.mark.slow
def test_the_stored_network_has_learned_the_level_and_where_it_harms():
    features = torch.randn(2000, 4, generator=torch.Generator().manual_seed(0)) @ (torch.eye(4) + 1)
    right, harmful = (features[:, 0] - features[:, 1]) / 3, features[:, 2] > 0
    tried, regrets = right[:, None] + torch.tensor([-1.0, 0, 1]), torch.tensor([1.0, 0, 1]).expand(2000, -1)
    network = LevelNetwork(4).eval()
    examples = Example(features, 0 * right, right, tried, regrets, harmful[:, None].float().expand(-1, 3))
    network.load_state_dict(fit(examples, epochs=25).state_dict())
    level, doubt = network(features)
    assert (level - right).abs().mean() < 0.1 and ((doubt > 0) == harmful).float().mean() > 0.9
