import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import costa
from costa.denoisers.hints import ANGLES, RINGS, Hints, described, plain_problem
from costa.denoisers.pyramid.network import PyramidConfig, PyramidDenoiser
from costa.denoisers.storage import read_denoiser, save_weights
from costa.operators.convolution.circular import FourierData, first_row
from costa.operators.kernels.generated import gaussian
from costa.simulation.problem import Problem
from costa.solvers.schedule import Schedule

moves = st.tuples(st.integers(0, 3), st.booleans())


def wild(dtype=torch.float64):
    torch.manual_seed(0)
    denoiser = PyramidDenoiser(PyramidConfig((8, 16), (2, 1), steps=2))
    for parameter in denoiser.parameters():
        torch.nn.init.normal_(parameter, std=0.08)
    return denoiser.to(dtype)


def moved(x, move):
    return (x.flip(-2) if move[1] else x).rot90(move[0], (-2, -1))


@given(moves, st.sampled_from([1, 2, 3]))
def test_a_turned_picture_gives_the_turned_result(move, colours):
    denoiser, x = wild(), torch.rand(2, colours, 16, 24, dtype=torch.float64)
    result = denoiser(x, 0.1)
    assert (result - x).abs().max() > 1e-3 and torch.allclose(denoiser(moved(x, move), 0.1), moved(result, move))


@given(moves)
def test_a_turned_blur_is_described_by_the_turned_directions(move):
    denoiser, x, kernel = wild(torch.float32), torch.rand(1, 3, 64, 64), gaussian(2.0, 15, 0.3, 0.5)

    def result(x, kernel):
        data = FourierData(first_row(kernel[None, None], 64, 64), 1, x)
        problem = described(torch.tensor([0.02]), data.coverage, data.mtf, False)
        return denoiser.step(x, torch.full((1, 1, 1, 1), 0.1), Hints((x / 9, x / 7), x[:, :1], problem, 0, None))[0]

    expected = moved(result(x, kernel), move)
    unturned = (result(moved(x, move), kernel.flip(0) if not move[1] else kernel) - expected).norm()
    assert (result(moved(x, move), moved(kernel, move)) - expected).norm() < max(0.2 * unturned, 1e-3 * expected.norm())


def test_a_blur_along_the_rows_hides_the_detail_across_them():
    data = FourierData(first_row(torch.ones(1, 1, 1, 9) / 9, 64, 64), 1, torch.zeros(1, 1, 64, 64))
    bands = data.mtf.view(len(RINGS), ANGLES)
    assert (bands[1:, [0, -1]] < 0.25 * bands[1:, [3, 4]]).all() and bands.max() <= 1


@given(st.floats(0.02, 50), st.floats(1, 900))
def test_neither_a_gain_nor_an_offset_changes_the_detail(gain, offset):
    denoiser, x = wild(), 1 + torch.rand(1, 3, 16, 16, dtype=torch.float64)
    hints = Hints((), None, plain_problem(x.new_tensor([0.1]), False), 0, None)
    plain, other = (
        denoiser.step(a * x + b, x.new_full((1, 1, 1, 1), a / 10), hints)[0] for a, b in ((1, 0), (gain, offset))
    )
    assert torch.allclose((other - offset) / gain, plain)


def test_a_light_far_away_changes_nothing_and_no_noise_is_no_change():
    denoiser, x = wild(), torch.rand(1, 1, 12, 120, dtype=torch.float64)
    lit = x.index_fill(3, torch.tensor([117]), 1e6)
    assert torch.equal(denoiser(lit, 0.05)[..., :40], denoiser(x, 0.05)[..., :40])
    assert torch.equal(denoiser(x, 0.0), x)


@given(st.integers(1, 19), st.integers(1, 19), st.integers(1, 5))
def test_any_size_and_any_channels_are_taken_and_images_stay_apart(height, width, colours):
    denoiser, x = wild(), torch.rand(2, colours, height, width, dtype=torch.float64)
    both = denoiser(x, torch.tensor([0.02, 0.1], dtype=torch.float64))
    assert both.shape == x.shape and torch.allclose(both[1:], denoiser(x[1:], 0.1))


def test_every_parameter_takes_part_in_the_schedule(photo):
    denoiser, m = wild(torch.float32), Problem("motion:1").measure(photo, 0)
    schedule = Schedule(denoiser, m.data, torch.tensor([0.02]))
    (schedule(schedule(m.y)) - m.clean).square().mean().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in denoiser.parameters())


@torch.no_grad()
def test_edits_copies_and_files_all_give_the_present_weights(photo, tmp_path):
    denoiser = wild(torch.float32)
    before = denoiser(photo, 0.1)
    denoiser.tail.weight.data *= 2
    save_weights(denoiser, tmp_path / "own.safetensors")
    for each in (denoiser, copy.deepcopy(denoiser), read_denoiser(tmp_path / "own.safetensors")[0]):
        assert torch.allclose(each(photo, 0.1) - photo, 2 * (before - photo), atol=1e-5)


@pytest.mark.parametrize("sizes", [{"widths": (12, 16, 16)}, {"blocks": (1,)}, {"blocks": (1, 0, 1)}, {"steps": 0}])
def test_impossible_sizes_are_refused(sizes):
    with pytest.raises(costa.CostaError):
        PyramidConfig(**sizes)
