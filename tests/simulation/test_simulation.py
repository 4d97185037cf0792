import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from costa.operators.kernels.generated import gaussian
from costa.simulation import blurs, faults
from costa.simulation.photographs import circular_blur, equivalent_level
from costa.training import degradations
from costa.training.problems import blurred

seeds = st.integers(0, 2**31)


@given(seeds, st.integers(1, 4))
def test_drawn_kernels_and_their_mistaken_copies_keep_the_brightness(seed, scale):
    kernel = blurs.any_blur(rng := np.random.default_rng(seed), scale)
    for each in (kernel, blurs.mistaken(blurs.lens(rng), rng)):
        assert each.shape == (blurs.SIZE, blurs.SIZE) and each.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("noise", [0.003, 0.03])
@pytest.mark.parametrize("scale", [1, 2])
def test_the_equivalent_level_is_that_of_white_noise_and_higher_for_too_wide_a_kernel(photo, noise, scale):
    rng, kernel = np.random.default_rng(0), gaussian(1.6, 25)
    light = circular_blur(kernel, scale, photo).y
    y = light + noise * faults.white(light, rng)
    assert equivalent_level(photo, kernel, scale, y) == pytest.approx(noise, rel=0.3)
    assert equivalent_level(photo, gaussian(2.4, 25), scale, y) > max(0.02, 1.2 * noise)


@given(seeds, st.sampled_from(list(blurred.KINDS)))
def test_a_training_problem_depends_on_its_own_seed_and_not_on_its_batch(photo, seed, kind):
    def drawn(*corners):
        scenes = [(photo[..., at : at + 36, at : at + 36], np.random.default_rng([seed, at])) for at in corners]
        return blurred.draw(kind, scenes, 1, np.random.default_rng(seed))

    both, second = drawn(0, 50), drawn(50)
    assert both.pop("scale") == second.pop("scale")
    assert all(value.isfinite().all() and torch.equal(value[1:], second[name]) for name, value in both.items())


@given(seeds)
def test_each_patch_is_denoised_over_the_whole_range_of_levels(photo, seed):
    clean = torch.cat([photo[..., :49, :53], photo[..., -49:, -53:]])
    quarters, noisy, sigma = degradations.noisy_quarters(clean, {"seeds": [seed, seed + 1]}, 0.2)
    assert (4 * (sigma / 0.2).sqrt()).floor().tolist() == [0, 1, 2, 3] * 2
    assert torch.allclose((noisy - quarters).std((1, 2, 3)), sigma, rtol=0.1, atol=1e-6)
    assert torch.equal(noisy[4:], degradations.noisy_quarters(clean[1:], {"seeds": [seed + 1]}, 0.2)[1])
