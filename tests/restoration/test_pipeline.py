"""Each kind of real file must come out better than it went in, or with a warning."""

import numpy as np
import pytest
import torch
from deepinv.physics import BlurFFT
from skimage import data

import costa
from costa.datasets.pictures import load_picture
from costa.images.metrics import psnr
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.restoration.last_check import TOO_WIDE
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement
from costa.simulation import dark_scenes, faults
from costa.simulation.photographs import circular_blur

GAUSSIAN, SHAKE = load_kernel("gaussian:1.5"), load_kernel("motion:5")
INSIDE = np.s_[..., 12:-12, 12:-12]


@pytest.fixture(scope="module")
def scene():
    return torch.from_numpy(data.coffee()[130:218, 290:378]).permute(2, 0, 1)[None].contiguous() / 255


def shot(x, kernel=GAUSSIAN, noise=0.005):
    y = circular_blur(kernel, 1, x).y[INSIDE]
    return y + noise * faults.white(y, np.random.default_rng(0))


def restored(y, kernel=GAUSSIAN, noise=None, measured=None):
    blur, stated = Convolution(Kernel.of(kernel), y.shape[2:]), noise and NoiseModel(torch.tensor([noise]))
    return restore_measurement(Measurement(y, blur, stated, measured, ceiling=1.0), Method(y.device))


def gain(x, y, clean, where=...):
    return 10 * ((y - clean[INSIDE])[where].square().mean() / (x - clean[INSIDE])[where].square().mean()).log10()


@pytest.mark.parametrize("kernel", [GAUSSIAN, SHAKE], ids=["gaussian", "shake"])
@pytest.mark.parametrize("codec", ["JPEG", "WEBP"])
def test_a_compressed_picture_gains(scene, kernel, codec):
    y = faults.compressed(shot(scene, kernel), codec, 80)
    outcome = restored(y, kernel)
    assert gain(outcome.x, y, scene) > 1.5 and not outcome.warnings


@pytest.mark.parametrize(("kind", "least"), [("stars", 7), ("filaments", 3)])
def test_photon_counts_gain_and_keep_their_unit_and_their_light(scene, kind, least):
    rng = np.random.default_rng(1)
    x = 3000 * getattr(dark_scenes, kind)(scene[:, :1], rng)
    y = 200 + faults.counted(shot(x, noise=0), rng, 1) + 3 * faults.white(x[INSIDE], rng)
    outcome = restored(y / 65535)
    assert outcome.details.inspected.noise.grows and gain(65535 * outcome.x, y, 200 + x) > least
    assert (65535 * outcome.x - 200).sum().item() == pytest.approx(x[INSIDE].sum().item(), rel=0.08)


def test_holes_hot_pixels_and_a_border_cost_the_rest_little(scene):
    y, measured = shot(scene), torch.ones(64, 64, dtype=torch.bool)
    spoiled = y.clone()
    spoiled[..., :5], spoiled[..., 20:30, 20:30], spoiled[..., 45, 40] = 0, torch.nan, 3
    spoiled[..., 50:, 50:], measured[50:, 50:] = 0.5, False
    outcome = restored(spoiled, measured=measured)
    kept = outcome.details.inspected.measured.expand_as(y)
    assert set(outcome.details.inspected.left_out) == {
        "in blank areas",
        "not a number",
        "hot or dead",
        "masked or transparent",
    }
    assert gain(outcome.x, y, scene, kept) > gain(restored(y).x, y, scene, kept) - 1 and not outcome.x[..., :5].any()


def test_a_clipped_light_is_put_back_where_it_was(scene):
    x = 0.4 * scene
    x[..., 40:43, 44:47] = 50
    y = faults.eight_bit(shot(x, SHAKE))
    result = restored(y, SHAKE).x.clamp(0, 1)
    assert result[..., 29, 33].min() > 0.99 and gain(result, y, x.clamp(max=1)) > 8


def test_a_narrow_range_gains_as_much_as_a_full_one(scene):
    y = shot(scene[:, :1])
    narrow = (restored(0.6 + 0.01 * y).x - 0.6) / 0.01
    assert gain(narrow, y, scene[:, :1]) > gain(restored(y).x, y, scene[:, :1]) - 0.3


def test_an_empty_channel_stays_empty_while_the_others_gain(scene):
    x = scene * torch.tensor([1, 0, 1]).view(3, 1, 1)
    y = shot(x) * (x[INSIDE] > 0).any(2, keepdim=True)
    result = restored(y).x
    assert not result[:, 1].any() and gain(result, y, x) > 3


@pytest.mark.parametrize("width", [0.7, 1.2])
def test_a_kernel_that_is_far_too_wide_gets_a_warning_and_the_right_one_does_not(scene, width):
    y = shot(scene, right := load_kernel(f"gaussian:{width}"))
    assert restored(y, load_kernel(f"gaussian:{1.6 * width}")).warnings == [TOO_WIDE]
    assert not restored(y, right).warnings


def test_a_given_level_is_obeyed_and_its_harm_is_named(scene):
    y = shot(scene, noise=0.03)
    outcome = restored(y, noise=0.002)
    assert outcome.noise == 0.002 and gain(outcome.x, y, scene) < 0 and "rings" in outcome.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.001, 0.0035, 0.0045])
def test_an_automatic_level_that_rings_is_raised(scene, monkeypatch, level):
    monkeypatch.setattr("costa.diagnosis.inspection.needed_level", lambda *_: (level, 0))
    y = shot(scene, noise=0.03)
    outcome = restored(y)
    assert outcome.noise > 0.02 and gain(outcome.x, y, scene) > 5 and "solved again" in outcome.notes[-1]


@pytest.mark.slow
def test_a_sharp_picture_or_drawing_with_another_s_kernel_is_warned_about(photo):
    assert restored(photo, SHAKE).warnings and restored((photo[:, :1] > 0.7).float()).warnings


def test_a_given_level_far_under_the_noise_is_warned_about(scene):
    assert "--noise auto" in restored(shot(scene), noise=0.001).warnings[0]


def test_in_python_a_mask_and_nan_mean_the_same_and_images_stay_apart(scene):
    x, rng = scene[:, :1, :48, :48], np.random.default_rng(0)
    physics = BlurFFT((1, 48, 48), GAUSSIAN[None, None])
    y, measured = physics.A(x) + 0.01 * faults.white(x, rng), torch.from_numpy(rng.random((48, 48)) > 0.3)
    masked = costa.restore(torch.where(measured, y, 9), physics, mask=measured).x
    counts = faults.counted(physics.A(dark_scenes.filaments(x, rng)), rng, 300)
    together = costa.restore(torch.cat([torch.where(measured, y, torch.nan), counts]), physics).x
    assert torch.allclose(masked, together[:1], atol=5e-3) and psnr(masked, x) > psnr(y, x) + 2
    with pytest.raises(costa.CostaError, match="does not fit"):
        costa.restore(y, physics, mask=measured[:5])


@pytest.mark.slow
def test_no_wave_of_coloured_stripes_grows_across_a_wide_flat_wall(real_data):
    if not (real_data / "shaken").is_dir():
        pytest.skip("COSTA_DATA has no shaken photographs")
    y = load_picture(real_data / "shaken/house1.jpg")[..., 288:480, 448:]
    x = restored(y, load_kernel(str(real_data / "shaken/house1_kernel.png")), noise=0.1).x
    assert (x - x.mean(1, keepdim=True)).diff(2, dim=3).abs().max() < 0.12
