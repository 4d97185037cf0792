import pytest
import torch

import costa
from costa.denoisers.compact import CompactConfig, CompactDenoiser
from costa.problems.problem import Problem
from costa.solvers.schedule import Schedule


@pytest.mark.parametrize("colours", [1, 3])
def test_a_grown_denoiser_starts_as_the_one_that_it_grew_from(colours):
    torch.manual_seed(0)
    small, large = CompactDenoiser(CompactConfig(4, 1, 1, 8)), CompactDenoiser(CompactConfig(6, 2, 3, 3, memory=True))
    large.inherit(small)
    x = torch.rand(2, colours, 21, 18)
    assert torch.allclose(large(x, 0.1), small(x, 0.1), atol=1e-6) and not torch.allclose(small(x, 0.1), x, atol=1e-4)
    with pytest.raises(costa.CostaError, match="no wider"):
        small.inherit(large)


def test_every_parameter_takes_part_in_the_schedule(photo):
    torch.manual_seed(0)
    denoiser, m = CompactDenoiser(CompactConfig(4, 1, 1, 2, memory=True)), Problem("motion:1").measure(photo, 0)
    for parameter in denoiser.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    schedule = Schedule(denoiser, m.data, torch.tensor([0.02]))
    (schedule(schedule(m.y)) - m.clean).square().mean().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in denoiser.parameters())
