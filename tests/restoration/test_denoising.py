"""Pictures with no blur, where detail and noise look alike."""

import numpy as np
import pytest
import torch
from skimage import data
from torch.nn.functional import interpolate

from benchmarks.measuring import restored
from costa.diagnosis.inspection import inspect
from costa.images.metrics import psnr
from costa.measurement.measurement import Cause, Measurement
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.simulation import faults
from costa.simulation.camera import developed
from costa.simulation.graphics import graphic, pattern
from costa.simulation.photographs import circular_blur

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


def test_no_noise_and_no_blur_change_nothing(photo):
    assert torch.allclose(restored(photo, NO_BLUR, noise=0), photo, atol=1e-6)


def test_white_paper_is_no_clipped_light():
    page = torch.ones(1, 1, 64, 64)
    page[..., ::12, :] = page[..., ::16] = 0
    y = faults.eight_bit(circular_blur(load_kernel("gaussian:0.6"), 1, page).y)
    (m,) = inspect(Measurement(y, Convolution(Kernel.of(load_kernel("gaussian:0.9")), (64, 64)), ceiling=1.0))
    assert Cause.CLIPPED not in m.left_out
