import copy
import pickle

import pytest
import torch
from deepinv.models import Denoiser
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import avg_pool2d, interpolate

import costa
from costa.denoisers.compact.network import CompactConfig, CompactDenoiser
from costa.denoisers.storage import read_denoiser, save_weights
from costa.simulation.problem import Problem
from costa.solvers.schedule import Schedule


@pytest.mark.slow
@given(st.floats(0.02, 2), st.sampled_from([1, 3]))
def test_a_scale_free_denoiser_treats_faint_detail_as_strong_detail(factor, colours):
    torch.manual_seed(0)
    denoiser = CompactDenoiser(CompactConfig(4, 1, 1, scale_free=True)).double()
    detail = torch.randn(1, colours, 16, 24, dtype=torch.float64) / 10
    detail = detail - interpolate(avg_pool2d(detail, 4), scale_factor=4)
    strong, faint = (denoiser(0.5 + a * detail, 0.1 * a) - 0.5 - a * detail for a in (1, factor))
    assert strong.abs().max() > 1e-4 and torch.allclose(faint, factor * strong, atol=1e-8)
    assert torch.allclose(denoiser(0.5 + detail, 0.0), 0.5 + detail, atol=1e-6)


@pytest.mark.parametrize("colours", [1, 3])
@pytest.mark.parametrize("background", [0.2, 0.5, 0.8])
def test_the_shipped_denoiser_clears_flat_areas_at_every_level(background, colours):
    sigma = torch.tensor([1, 5, 15, 25, 50]) / 255
    noise = torch.randn(len(sigma), colours, 48, 48, generator=torch.Generator().manual_seed(0))
    denoised = costa.load_denoiser("compact")(background + sigma.view(-1, 1, 1, 1) * noise, sigma)
    assert (denoised.std((1, 2, 3)) < 0.2 * sigma).all()


def test_every_parameter_takes_part_in_the_schedule(photo):
    torch.manual_seed(0)
    denoiser, m = CompactDenoiser(CompactConfig(4, 1, 1, 2, memory=True)), Problem("motion:1").measure(photo, 0)
    for parameter in denoiser.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    schedule = Schedule(denoiser, m.data, torch.tensor([0.02]))
    (schedule(schedule(m.y)) - m.clean).square().mean().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in denoiser.parameters())


def test_the_damping_is_stored_and_changes_the_schedule(photo, tmp_path):
    m, results = Problem("motion:1").measure(photo, 0), []
    for damping in ((0.8, 0.5), (1.0, 1.0)):
        torch.manual_seed(0)
        denoiser = CompactDenoiser(CompactConfig(4, 1, 1, 2, memory=True, damping=damping))
        for parameter in denoiser.parameters():
            torch.nn.init.normal_(parameter, std=0.1)
        save_weights(denoiser, file := tmp_path / "own.safetensors")
        loaded = read_denoiser(file)[0]
        assert loaded.config == denoiser.config
        schedule = Schedule(loaded.eval(), m.data, torch.tensor([0.02]))
        results.append(schedule(schedule(m.y)))
    assert not torch.allclose(*results, atol=1e-5)


@pytest.mark.parametrize("name", ["compact", "anchor"])
def test_a_loaded_denoiser_is_deepinvs_and_survives_copying(photo, name):
    denoiser = costa.load_denoiser(name)
    for twin in (pickle.loads(pickle.dumps(denoiser)), copy.deepcopy(denoiser)):
        assert isinstance(twin, Denoiser) and torch.equal(twin(photo, 0.05), denoiser(photo, 0.05))
