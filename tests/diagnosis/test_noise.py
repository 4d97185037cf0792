import pytest
import torch

from costa.diagnosis.level import needed_level
from costa.diagnosis.photon_noise import find_photon_noise
from costa.measurement.white_noise import image_noise
from costa.operators.filling import filled
from costa.simulation import dark_scenes, faults


@pytest.mark.parametrize("spec", ["gaussian:1.6", "motion:2"])
@pytest.mark.parametrize("noise", [0.003, 0.01, 0.04])
@pytest.mark.parametrize("colours", [1, 3])
def test_white_noise_with_the_exact_kernel_keeps_its_own_level(shoot, coffee, spec, noise, colours):
    y, kernel = shoot(coffee[:, :colours], spec, noise)
    assert 0.85 < needed_level(y, kernel, 1).value / noise < 1.5


@pytest.mark.parametrize("fault", ["JPEG", "WEBP", "grain", "denoised"])
def test_errors_that_the_finest_grain_hides_raise_the_level(shoot, coffee, rng, fault):
    y, kernel = shoot(coffee, noise={"grain": 0, "denoised": 0.02}.get(fault, 0.005))
    if fault == "grain":
        y = faults.eight_bit(y + 0.01 * faults.grain(y[None], rng, 1.0)[0])
    elif fault == "denoised":
        y = faults.eight_bit(faults.camera_denoised(y[None], 0.02, 1.2)[0])
    else:
        y = faults.compressed(y[None], fault, 80)[0]
    assert needed_level(y, kernel, 1).value > max(0.006, 2 * image_noise(y[None]).item())


def test_the_level_follows_the_unit_and_ignores_holes(shoot, coffee):
    y, kernel = shoot(coffee, noise=0.01)
    level, measured = needed_level(y, kernel, 1).value, torch.ones_like(y, dtype=torch.bool)
    assert needed_level(300 * y + 1000, kernel, 1).value == pytest.approx(300 * level, rel=0.03)
    measured[:, :45] = False
    assert needed_level(filled(y[None], measured)[0], kernel, 1, measured).value == pytest.approx(level, rel=0.25)


@pytest.mark.parametrize("scene", ["stars", "filaments"])
@pytest.mark.parametrize(("photons", "gain"), [(200, 1.0), (20_000, 0.4)])
def test_a_camera_s_gain_offset_and_read_noise_are_found(shoot, coffee, rng, scene, photons, gain):
    light, _ = shoot(getattr(dark_scenes, scene)(coffee[:, :1], rng), noise=0)
    y = 100 + gain * photons * faults.counted(light / light.max(), rng, photons) + 2 * faults.white(light, rng)
    found = find_photon_noise(y)
    assert found.line[1] == pytest.approx(gain, rel=0.3) and found.background == pytest.approx(100, abs=2)
    assert found.line[0] == pytest.approx(4, rel=0.5)


@pytest.mark.parametrize("spec", ["gaussian:1.6", "motion:2"])
@pytest.mark.parametrize("codec", ["PNG", "JPEG"])
def test_even_noise_is_not_taken_for_photons(shoot, coffee, spec, codec):
    y, _ = shoot(coffee**2, spec, 0.01)
    assert find_photon_noise(faults.compressed(y[None], codec, 85)[0]) is None


def test_holes_all_over_do_not_pass_for_noise(shoot, coffee, rng):
    y, kernel = shoot(coffee, noise=0.01)
    measured = torch.from_numpy(rng.random(y.shape[1:]) > 0.5)
    assert 0.009 < needed_level(filled(y[None], measured)[0], kernel, 1, measured).value < 0.016


def test_a_few_photons_on_a_ground_of_zeros_are_recognized(shoot, coffee, rng):
    light, _ = shoot(dark_scenes.filaments(coffee[:, :1], rng), noise=0)
    assert find_photon_noise(8 * faults.counted(light, rng, 8)).line[1] == pytest.approx(1, rel=0.35)
