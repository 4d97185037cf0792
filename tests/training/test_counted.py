import numpy as np
import pytest
import torch

import costa
from costa.denoisers.counted.network import CountedConfig, CountedNetwork
from costa.denoisers.loading import load_own
from costa.denoisers.storage import describe, save_state
from costa.errors import CostaError
from costa.operators.convolution.operator import no_blur
from costa.operators.convolution.padded import smoothed
from costa.simulation.counted.exposures import expose
from costa.simulation.counted.masks import draw_mask
from costa.simulation.counted.scenes import Stage
from costa.simulation.counted.specimens import draw_specimen, stacked
from costa.solvers.photon.problem import Problem
from costa.solvers.photon.rounds import Estimate, unrolled
from costa.training.module import DenoiserTraining
from costa.training.objectives.counted import _rings, _standard_error_loss


def exposures(shape, scale=1, count=24):
    specimens = [draw_specimen(shape, np.random.default_rng(seed), scale) for seed in range(count)]
    return expose(stacked(specimens), scale, seed=0)


@pytest.mark.parametrize(("shape", "scale"), [((1, 24, 24), 1), ((1, 24, 24), 3), ((8, 16, 16), 2)])
def test_exposures_follow_from_their_seeds_and_span_the_doses(shape, scale):
    drawn = exposures(shape, scale, 12)
    assert torch.equal(drawn.y, exposures(shape, scale, 12).y)
    assert drawn.y.shape[1:] == (shape[0], shape[1] // scale, shape[2] // scale) and drawn.y.isfinite().all()
    assert drawn.clean.min() >= 0 and torch.allclose(drawn.blur.taps.sum((1, 2, 3)), torch.ones(12))
    peaks = drawn.y.amax((1, 2, 3))
    assert peaks.max() > 100 * peaks.min()


def test_some_saturation_is_masked_and_some_has_no_one_level():
    drawn = exposures((1, 32, 32), count=80)
    unmasked = drawn.clipped & (drawn.weight > 0)
    tops = [y[where] for y, where in zip(drawn.y, unmasked, strict=True) if where.sum() > 4]
    assert (drawn.clipped & ~unmasked).any() and tops and all(top.std() > 0 for top in tops)


def test_masks_leave_out_whole_planes_at_times_and_never_everything():
    masks = torch.stack([draw_mask((12, 16, 16), np.random.default_rng(seed)) for seed in range(100)])
    assert masks.any((1, 2, 3)).all() and not masks.any((2, 3)).all()


def test_a_tube_is_hollow():
    stage = Stage((24, 24, 8), np.random.default_rng(0))
    stage._tangents = lambda count, length, _: np.tile([0.0, 0, 1], (1, length, 1))
    stage._places = lambda count: np.array([[12.0, 12, 0]])
    stage._sometimes_soft = lambda x, share: x
    sections = [stage.tubes().sum(2) for _ in range(10)]
    assert all(each[12, 12] < 0.2 * each.max() and each[7:18, 7:18].sum() > 0.99 * each.sum() for each in sections)


def test_the_best_standard_error_of_gaussian_errors_is_their_deviation():
    errors, guesses = 3 * torch.randn(50_000), torch.arange(2, 4, 0.1)
    losses = [_standard_error_loss(Estimate(errors, None, guess, *[None] * 5), 0 * errors) for guess in guesses]
    assert guesses[torch.stack(losses).argmin()].item() == pytest.approx(3, abs=0.11)


@pytest.mark.parametrize("scale", [1, 2])
def test_the_shipped_weights_restore(scale):
    drawn = exposures((1, 32, 32), scale)
    problem = Problem.of(drawn.y, drawn.weight, drawn.blur, drawn.detector)
    clean = (drawn.clean - drawn.detector.offset) / problem.unit
    before, after = ((x - clean).flatten(1).norm(dim=1) for x in (problem.y, unrolled(load_own("counted"), problem).x))
    assert (after / before).median() < 0.6


def test_a_stored_network_of_the_earlier_kind_opens_whole_and_says_that_it_no_longer_runs(tmp_path):
    network, file = CountedNetwork(CountedConfig((4, 4), (3, 2))), tmp_path / "counted.safetensors"
    save_state(network.state_dict(), describe(network), file)
    assert all(map(torch.equal, network.parameters(), load_own(file).parameters()))
    with pytest.raises(CostaError, match="no longer runs"):
        DenoiserTraining(weights=str(file), objective="counted").validation_step((0, torch.empty(1, 0, 16, 16)), 0)
    with pytest.raises(CostaError, match="no longer runs"):
        costa.restore(y := torch.rand(1, 1, 16, 16), no_blur(y), denoiser=file)


def test_a_ring_counts_in_the_loss_and_a_soft_star_does_not():
    clean, noise = torch.full((1, 1, 15, 15), 100.0), torch.ones(1, 1, 1, 1)
    clean[0, 0, 7, 7] = 1e4
    ringed = clean.clone()
    ringed[0, 0, 7, 9] = 50
    assert not _rings(smoothed(clean), clean, noise).any() and _rings(ringed, clean, noise).count_nonzero() == 1


@pytest.mark.slow
def test_the_shipped_config_trains_with_no_data_and_resumes_exactly(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("COSTA_DATA", str(tmp_path / "nothing"))
    small = ["--model.photon", '{"widths": [4], "iterations": [2, 2], "guide_widths": [4]}']
    small += ["--data.patch_size", 16, "--data.batch_size", 1, "--model.decay_steps", 0]
    small += ["--trainer.limit_val_batches", 1, "--trainer.precision", "32-true"]

    def fitted(name, steps, *more):
        place = ["--trainer.max_steps", steps, "--trainer.default_root_dir", tmp_path / name]
        assert cli("fit", "--config", "counted", *small, *place, *more)[0] == 0
        return list(load_own(tmp_path / name / "last.ckpt").parameters())

    whole, early = fitted("whole", 3), fitted("parts", 1)
    assert all(map(torch.equal, whole, fitted("parts", 3, "--ckpt_path", "last")))
    assert not any(map(torch.equal, whole, early))
