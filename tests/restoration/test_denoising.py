"""Pictures with no blur, where detail and noise look alike."""

import numpy as np
import pytest
import torch
from deepinv.physics import Denoising
from hypothesis import given
from hypothesis import strategies as st
from skimage import data
from torch.nn.functional import interpolate

import costa
from benchmarks.measuring import restored
from costa.diagnosis.inspection import inspect
from costa.diagnosis.level import needed_level
from costa.images.metrics import psnr
from costa.measurement.measurement import Cause, Measurement
from costa.measurement.white_noise import left_by_clipping
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.restoration.last_check import DOUBTFUL
from costa.restoration.solving.risk_estimate import weight_beside_y
from costa.simulation import faults
from costa.simulation.camera import developed
from costa.simulation.graphics import graphic, pattern
from costa.simulation.photographs import circular_blur, log_uniform
from costa.simulation.scenes import woven

NO_BLUR = torch.ones(1, 1)


def gain(y, clean, **settings):
    return (psnr(restored(y, NO_BLUR, **settings), clean) - psnr(y, clean)).item()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_camera_s_coarse_noise_is_found_and_removed(photo, seed):
    scene = interpolate(photo[..., :48, :48], 128, mode="bicubic").clamp(0, 1)
    assert gain(*developed(0.7 * scene, np.random.default_rng(seed), 0.015)) > 0.8


@pytest.mark.parametrize("seed", range(4))
def test_noisy_text_and_line_art_gain(seed):
    clean = graphic(96, rng := np.random.default_rng(seed))
    assert gain(faults.eight_bit(clean + 0.02 * faults.white(clean, rng)), clean) > 0


@pytest.mark.parametrize("name", ["grass", "gravel", "weave"])
def test_fine_texture_is_not_taken_for_noise(name):
    rng = np.random.default_rng(0)
    grey = pattern(128, rng)[0, 0] if name == "weave" else torch.from_numpy(getattr(data, name)()[:128, :128]) / 255
    clean = (0.1 + 0.8 * grey)[None, None]
    assert psnr(restored(clean + 0.005 * faults.white(clean, rng), NO_BLUR), clean) > 42


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_at_the_true_level_no_pattern_loses(photo, seed):
    rng = np.random.default_rng(seed)
    clean, level = woven(photo[..., :64, :64], rng), log_uniform(rng, 0.003, 0.05)
    assert gain(clean + level * faults.white(clean, rng), clean, noise=level) > -0.05


@given(st.floats(0.1, 1), st.floats(0, 3))
def test_the_weight_beside_y_is_the_one_of_least_error(removed, distortion):
    noise, probe, detail = torch.randn(3, 1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
    taken = removed * noise + distortion * detail
    best = min(removed / (removed**2 + distortion**2), 1)
    assert best * 0.95 < weight_beside_y(taken, removed * probe, probe, torch.ones(())).mean() < best * 1.2


@given(st.floats(0, 4), st.booleans())
def test_the_noise_that_clipping_leaves_is_known_from_how_much_it_cuts(headroom, is_dark):
    noise = 0.02 * torch.randn(3, 96, 96, generator=torch.Generator().manual_seed(0))
    y = (0.02 * headroom + noise).clamp(min=0)
    y = y if is_dark else 1 - y
    assert abs(left_by_clipping(y, torch.ones(1, 96, 96, dtype=torch.bool)) - y.std() / 0.02) < 0.08


def test_noise_that_white_paper_has_clipped_is_not_read_low():
    rng = np.random.default_rng(0)
    page = torch.ones(1, 3, 96, 96)
    page[..., ::12, :] = page[..., ::16] = 0.1
    assert 0.016 < needed_level(faults.eight_bit(page + 0.02 * faults.white(page, rng))[0], NO_BLUR, 1).value < 0.03


@pytest.mark.parametrize("doubt", [0.01, 0.3])
def test_a_level_in_doubt_gets_a_warning_and_a_given_one_does_not(photo, monkeypatch, doubt):
    monkeypatch.setattr("costa.diagnosis.inspection.needed_level", lambda *_: (0.01, doubt))
    y = photo[..., :32, :32]
    assert costa.restore(y, Denoising()).warnings == [DOUBTFUL] * (doubt > 0.1)
    assert not costa.restore(y, Denoising(), 0.01).warnings


def test_a_lamp_in_a_noisy_night_photograph_is_not_photon_limited():
    night = torch.full((1, 3, 96, 96), 0.06)
    night[..., 70:80, 60:70] = 0.6
    y = developed(faults.smoothed(night, 1.5), np.random.default_rng(0), 0.03)[0].mean(1, keepdim=True)
    assert (
        inspect(Measurement(faults.eight_bit(y), Convolution(Kernel.of(NO_BLUR), (96, 96))))[0].restorer
        == "plug-and-play"
    )


def test_no_noise_and_no_blur_change_nothing(photo):
    assert torch.allclose(restored(photo, NO_BLUR, noise=0), photo, atol=1e-6)


def test_white_paper_is_no_clipped_light():
    page = torch.ones(1, 1, 64, 64)
    page[..., ::12, :] = page[..., ::16] = 0
    y = faults.eight_bit(circular_blur(load_kernel("gaussian:0.6"), 1, page).y)
    (m,) = inspect(Measurement(y, Convolution(Kernel.of(load_kernel("gaussian:0.9")), (64, 64)), ceiling=1.0))
    assert Cause.CLIPPED not in m.left_out
