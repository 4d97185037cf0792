"""`result.residual` is y less the result measured again, over the noise, whatever restored it."""

import io

import numpy as np
import pytest
import torch
from deepinv import physics as dinv
from deepinv.utils import TensorList
from IPython.core.formatters import DisplayFormatter
from PIL import Image

import costa
from benchmarks.photon_limited import scenes
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.kernel import Kernel
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement

CPU, TAPS = torch.device("cpu"), torch.tensor(scenes.bell(1.2, 1.2)).float()[None, None]
BLUR = dinv.Blur(TAPS, padding="circular")


def noisy(y, level):
    return y + level * torch.randn_like(y)


def lines(side):
    return ((torch.arange(side) % 2 == 0) | ((torch.arange(side) - side // 2).abs() < 5)).float().expand(side, side)


PHYSICS = {
    "blur with a gain": lambda: dinv.Blur(3 * TAPS, padding="circular"),
    "no blur": dinv.Denoising,
    "decimation": lambda: dinv.Downsampling((3, 48, 48), filter=TAPS, factor=2, padding="circular"),
    "holes": lambda: dinv.Inpainting((3, 48, 48), mask=0.6),
    "k-space": lambda: dinv.MRI(mask=lines(48)),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_it_is_what_the_result_leaves_of_y_in_each_images_own_noise(photo, name):
    physics, levels = PHYSICS[name](), torch.tensor([2.0, 9.0])
    x = 255 * torch.cat([photo[..., :48, :48], photo[..., 48:, 48:]])[:, : 2 if name == "k-space" else 3]
    y = noisy(physics.A(x), levels.view(2, 1, 1, 1)) * (physics.A(x) != 0)
    result = costa.restore(y, physics, noise=levels)
    assert result.uncertainty is None and result.fitted is None
    assert torch.allclose(result.residual, (y - physics.A(result.x)) / levels.view(2, 1, 1, 1), atol=0.02)


def test_complex_samples_have_a_complex_residual(photo):
    physics = dinv.LinearPhysics(
        lambda x: torch.fft.fft2(x, norm="ortho"), lambda y: torch.fft.ifft2(y, norm="ortho").real
    )
    y = noisy(physics.A(photo[:, :1, :32, :32]), 0.03 * 2**0.5)
    result = costa.restore(y, physics, noise=0.03)
    assert torch.allclose(result.residual, (y - physics.A(result.x)) / 0.03, atol=0.02)


@pytest.mark.parametrize("operator", [None, lambda x: 0.5 * x + 0.2])
def test_each_part_of_a_stack_has_its_own_shape_and_noise(photo, operator):
    physics, levels = dinv.stack(BLUR, PHYSICS["decimation"]()), [0.01, 0.05]
    y = TensorList([noisy(*each) for each in zip(physics.A(photo[..., :48, :48]), levels, strict=True)])
    result = costa.restore(y, physics, noise=levels, operator=operator)
    assert isinstance(result.residual, TensorList)
    for found, given, fitted, level in zip(result.residual, y, physics.A(result.x), levels, strict=True):
        assert torch.allclose(found, (given - fitted) / level, atol=0.02)


def test_it_follows_the_users_own_operator(photo):
    y = noisy(BLUR.A(photo), 0.02)
    result = costa.restore(y, BLUR, noise=0.02, operator=lambda x: photo)
    assert not torch.allclose(result.x, costa.restore(y, BLUR, noise=0.02).x, atol=0.01)
    assert torch.allclose(result.residual, (y - BLUR.A(result.x)) / 0.02, atol=0.02)


def test_what_is_missing_is_zero_and_a_hot_pixel_that_was_removed_shows(photo):
    y, mask = noisy(BLUR.A(photo / 2), 0.01), torch.ones(96, 96, dtype=torch.bool)
    y[..., 20, 20], y[..., 60, 60], mask[40:44] = torch.nan, 0.95, False
    y[:, 2] = 0.5
    residual = costa.restore(y, BLUR, noise=0.01, mask=mask).residual
    assert not residual[..., 20, 20].any() and not residual[..., 40:44, :].any() and not residual[:, 2].any()
    assert (residual[0, :2, 60, 60] > 30).all() and residual.isfinite().all()


def test_data_that_are_said_to_be_clean_have_a_finite_residual(photo):
    assert costa.restore(BLUR.A(photo[..., :32, :32]), BLUR, noise=0.0).residual.abs().max() < 10


def test_photon_noise_is_even_in_it_up_to_the_borders_of_a_volume():
    psf = scenes.bell(1.5, 1.2, 1.2)
    y, _ = scenes.imaged("filaments", psf, 2000, (10, 48, 48), 0)
    residual = costa.restore(y, Convolution(Kernel.of(torch.tensor(psf).float()), (10, 48, 48))).residual
    for region in (y > y.quantile(0.9), y < y.median(), np.s_[:, :, 0], np.s_[..., -1]):
        assert residual[region].square().mean().sqrt().item() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("scale", [1, 2])
def test_blocks_give_the_residual_of_the_whole(scale):
    light, _ = scenes.star_field(np.full(25, 2e4), 1.6, 100, 0)
    y = scenes.exposed(light, np.random.default_rng(0))
    taps = torch.tensor(scenes.bell(1.6 * scale, 1.6 * scale)).float()
    m = Measurement(y, Convolution(Kernel.of(taps), tuple(y.shape[2:]), scale))
    whole, cut = (restore_measurement(m, Method(CPU, block=most)) for most in (None, scale**2 * y.numel() // 2))
    assert cut.details.blocks > 1 and cut.residual.shape == y.shape
    assert (cut.residual - whole.residual).square().mean().sqrt() < 0.1


def test_none_is_made_unless_it_is_wanted(photo):
    m = Measurement(photo, Convolution(Kernel(TAPS), (96, 96)))
    assert restore_measurement(m, Method(CPU, extras=())).residual is None


@pytest.mark.parametrize("name", ["decimation", "k-space", "stack", "volume"])
def test_a_result_shows_itself_in_a_notebook(photo, name):
    x, physics = (
        photo[:, : 2 if name == "k-space" else 3, :48, :48],
        PHYSICS.get(name, lambda: dinv.stack(BLUR, BLUR))(),
    )
    if name == "volume":
        x = x[:, None]
        physics = Convolution(Kernel.of(torch.ones(1, 3, 3) / 9), x.shape[2:])
    result = costa.restore(physics.forward(x) if name == "volume" else physics.A(x), physics, noise=0.01)
    result.notes.append("a < b")
    shown, _ = DisplayFormatter().format(result)
    assert Image.open(io.BytesIO(result._repr_png_())).width > 800
    assert "<li>a &lt; b</li>" in shown["text/html"] and "data:image/png" in shown["text/html"]
