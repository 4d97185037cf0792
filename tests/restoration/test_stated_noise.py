"""A physics' own noise model, and a level for each sample, weigh the data term."""

import pytest
import torch
from deepinv import physics as dinv
from torch.nn.functional import interpolate

import costa
from costa.images.metrics import psnr
from costa.measurement.stated_noise import stated_variance

MODELS = {
    "poisson": lambda: dinv.PoissonNoise(0.05),
    "counts": lambda: dinv.PoissonNoise(0.05, normalize=False),
    "poisson-gaussian": lambda: dinv.PoissonGaussianNoise(0.05, 0.1),
    "gamma": lambda: dinv.GammaNoise(3.0),
    "log-poisson": lambda: dinv.LogPoissonNoise(N0=1000, mu=4.0),
}


@pytest.fixture
def x(photo):
    return photo[..., 16:80, 16:80].clamp(min=1e-3)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("value", [0.2, 0.8])
def test_the_stated_variance_is_that_of_the_noise(name, value):
    model = MODELS[name]()
    y = model(torch.full((1, 1, 128, 128), value))
    assert stated_variance(model, y, True).mean().item() == pytest.approx(y.var().item(), rel=0.07)


@pytest.mark.parametrize("name", ["poisson", "gamma"])
def test_noise_that_grows_with_the_signal_is_removed_and_leaves_an_even_residual(x, name):
    physics = dinv.Denoising(MODELS[name]())
    result, bright = costa.restore(y := physics(x), physics), x > x.median()
    assert psnr(result.x, x) > max(psnr(result.p, x), psnr(y, x) + 8)
    assert [result.residual[part].std().item() for part in (bright, ~bright)] == pytest.approx([1, 1], abs=0.2)


def test_salt_and_pepper_are_left_out(x):
    physics = dinv.Denoising(dinv.SaltPepperNoise(0.1, 0.1))
    assert psnr(costa.restore(physics(x), physics).x, x) > 33


def test_low_dose_ct_needs_no_level(x):
    small = interpolate(x.mean(1, keepdim=True), 32, mode="area")
    physics = dinv.Tomography(30, 32, normalize=False, noise_model=dinv.LogPoissonNoise(N0=1000, mu=0.15))
    level = ((y := physics(small)) - physics.A(small)).std().item()
    assert psnr(costa.restore(y, physics).x, small) > psnr(costa.restore(y, physics, level).x, small) - 0.1


@pytest.mark.parametrize("physics", [dinv.Denoising(), dinv.Inpainting((3, 64, 64), torch.rand(3, 64, 64) > -1)])
def test_a_level_for_each_sample_beats_one_for_all(x, physics):
    levels = torch.where(torch.rand(1, 1, 64, 64) < 0.3, 0.3, 0.02)
    y = x + levels * torch.randn_like(x)
    each, one = (costa.restore(y, physics, noise).x for noise in (levels, (y - x).std().item()))
    assert psnr(each, x) > psnr(one, x) + 2


@pytest.mark.parametrize(
    ("levels", "cause"), [(torch.ones(1, 1, 5, 5), "does not fit"), (torch.zeros(64, 64), "positive")]
)
def test_levels_that_cannot_be_those_of_the_samples_are_refused(x, levels, cause):
    with pytest.raises(costa.CostaError, match=cause):
        costa.restore(x, dinv.Denoising(), levels)
