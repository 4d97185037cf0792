"""Photon-limited data through the pipeline, with the shipped weights."""

import numpy as np
import pytest
import torch
from deepinv.physics import Blur
from scipy import ndimage
from skimage.restoration import richardson_lucy
from torch.nn.functional import avg_pool2d, interpolate

import costa
from benchmarks.photon_limited import scenes
from benchmarks.volumes import best_stop, decibels
from costa.diagnosis.inspection import inspect
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import Convolution, no_blur
from costa.operators.kernels.kernel import Kernel
from costa.restoration.blocks import solve_in_blocks
from costa.restoration.method import Method
from costa.restoration.pipeline import restore_measurement
from costa.restoration.solving.photon_limited import PhotonLimited

CPU, SEEING, CONFOCAL = torch.device("cpu"), scenes.bell(1.6, 1.6), scenes.bell(1.5, 1.2, 1.2)


def measurement(y, psf=SEEING, **rest):
    return Measurement(y, Convolution(Kernel.of(torch.tensor(psf).float()), tuple(y.shape[2:])), **rest)


def restored(y, psf=SEEING, solver=None, **rest):
    return restore_measurement(measurement(y, psf, **rest), Method(CPU, solver=solver))


def field(fluxes, sky=100):
    light, places = scenes.star_field(np.array(fluxes, float), 1.6, sky, 0)
    return scenes.exposed(light, np.random.default_rng(0)), places


def fluxes_in(x, places):
    above, (rows, columns) = (x - x.median())[0, 0].numpy(), np.indices(x.shape[2:])
    return np.array([above[np.hypot(rows - row, columns - column) < 6].sum() for row, column in places])


@pytest.mark.parametrize("flux", [1500, 1e6])
@pytest.mark.parametrize("brightest", [1e6, 3e7])
def test_stars_keep_their_flux_grow_sharp_and_have_no_rings(flux, brightest):
    y, places = field([flux] * 15 + [brightest])
    result = restored(y)
    assert result.settings["solver"] == "counted" and not result.warnings
    assert np.median(fluxes_in(result.x, places)[:-1]) == pytest.approx(flux, rel=0.1)
    assert result.x.max() > 3 * y.max() and result.x.min() > 200 - 15
    assert result.x.sum().item() == pytest.approx(y.sum().item(), rel=0.003)


@pytest.mark.parametrize("factor", [1e-19, 3.7, 1e9])
def test_a_calibrated_sky_subtracted_image_is_restored_alike_and_is_not_negative(factor):
    y, places = field([3000] * 9)
    x = restored(factor * (y - 200)).x / factor
    assert x.min() >= 0 and np.allclose(fluxes_in(x, places), fluxes_in(restored(y).x, places), rtol=0.08)


@pytest.mark.parametrize("iterations", [None, 200])
def test_a_light_that_is_sharper_than_the_kernel_and_a_million_times_the_noise_does_not_run_away(iterations):
    y = scenes.exposed(np.full((48, 48), 30.0), np.random.default_rng(0))
    y[..., 20:24, 20:24] += 1e7 * (1 + torch.rand(4, 4))
    blur = Convolution(Kernel.of(torch.tensor(scenes.bell(1.2, 1.2)).float()), (48, 48), 2)
    x = restore_measurement(Measurement(y, blur), Method(CPU, solver="counted", iterations=iterations)).x
    assert x.mean().item() == pytest.approx(y.mean().item(), rel=0.3) and x.median().item() == pytest.approx(
        130, abs=10
    )


def test_a_sky_that_is_well_under_zero_stays_there():
    assert restored(field([3000] * 9)[0] - 260).x.median().item() == pytest.approx(-60, abs=2)


@pytest.mark.parametrize("sky", [0.3, 500])
def test_pure_noise_holds_no_source(sky):
    y = scenes.exposed(np.full((128, 128), sky), np.random.default_rng(0))
    x = restored(y, solver="counted").x
    assert x.max() - x.median() < 3 * y.std()


@pytest.mark.slow
def test_a_dense_volume_beats_richardson_lucy_at_its_best_stop():
    y, truth = scenes.imaged("dense", CONFOCAL, 300, (16, 40, 40), 1)
    assert decibels(restored(y, CONFOCAL).x, truth) > best_stop(y, truth, torch.tensor(CONFOCAL).float())


@pytest.mark.parametrize("padding", ["circular", "reflect", "valid"])
def test_python_restores_volumes_under_any_border(padding):
    x = 20 + 3000 * torch.tensor(scenes.volume("filaments", (20, 36, 36), np.random.default_rng(0))).float()[None, None]
    physics = Blur(torch.tensor(CONFOCAL[2:-2, 1:-1, 1:-1]).float()[None, None], padding=padding)
    result, inside = costa.restore(torch.poisson(physics.A(x)), physics), np.s_[..., 4:-4, 4:-4, 4:-4]
    blurred = Blur(physics.filter, padding="reflect").A(x)
    assert result.x.shape == x.shape and result.x.min() >= 0
    assert physics.A(result.x).sum().item() == pytest.approx(physics.A(x).sum().item(), rel=0.02)
    assert decibels(result.x[inside], x[inside]) > decibels(blurred[inside], x[inside]) + 3


@pytest.mark.slow
def test_blocks_give_what_the_whole_volume_gives():
    y, truth = scenes.imaged("filaments", CONFOCAL, 300, (10, 104, 104), 2)
    (m,) = inspect(measurement(y, CONFOCAL))
    whole, cut = (solve_in_blocks(m, Method(CPU, block=n), PhotonLimited()) for n in (10**7, 50_000))
    assert cut.details.blocks > 2 and decibels(cut.x, truth) > decibels(whole.x, truth) - 0.1


def test_what_is_masked_saturated_or_stated_to_be_noisy_does_not_count():
    y, places = field([2e4] * 4)
    spoiled, bad = y.clone(), torch.zeros_like(y, dtype=torch.bool)
    bad[..., 22:26, :] = True
    spoiled[bad] = 900
    for hint in ({"measured": ~bad}, {"variance": torch.where(bad, 1e9, y - 100)}):
        assert restored(spoiled, **hint).x[bad].mean() < 230
    assert fluxes_in(restored(y.clamp(max=1000), ceiling=1000).x, places) == pytest.approx(2e4, rel=0.15)


def test_a_kernel_that_is_far_too_wide_is_warned_of():
    assert "check the kernel" in restored(field([2e4] * 9)[0], scenes.bell(3.0, 3.0)).warnings[0]


@pytest.mark.parametrize("gain", [0.3, 4])
@pytest.mark.parametrize(("width", "least", "most"), [(1.6, 0.75, 1.1), (1.0, 0.85, 1.25), (0.8, 1.0, 1.7)])
def test_the_gain_and_the_noise_of_the_background_are_found_even_beside_sharp_stars(gain, width, least, most):
    """The median of five fields, as few pixels show the gain. An undersampled star shows in the finest detail too."""
    gains = []
    for seed in range(5):
        light, _ = scenes.star_field(np.geomspace(2e3, 2e5, 36), width, 50, seed)
        y = gain * scenes.exposed(light, np.random.default_rng(seed))
        (m,) = inspect(measurement(y, scenes.bell(width, width)))
        (dark, slope), span = m.noise.line, float(m.unit.span)
        assert dark * span**2 == pytest.approx(gain**2 * 52, rel=0.2)
        assert 135 < (float(m.unit.offset) + span * m.lower_bound) / gain < 150
        gains.append(slope * span)
    assert least < np.median(gains) / gain < most


def test_noise_that_was_resampled_is_not_taken_for_less():
    light, _ = scenes.star_field(np.full(36, 5e3), 1.6, 0, 0)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 10, light.shape), 0.6)
    (m,) = inspect(measurement(torch.tensor(light + noise).float()[None, None]))
    assert 0.85 * noise.std() < m.noise.line[0] ** 0.5 * float(m.unit.span) < 10


def test_photographs_and_chosen_solvers_are_left_to_the_other_restorer(photo):
    stars = field([2e4] * 4)[0]
    night = (stars / 8).round().clamp(0, 255).expand(-1, 3, -1, -1) // torch.tensor([8, 9, 10]).view(3, 1, 1) / 255
    assert all(inspect(measurement(y))[0].restorer == "plug-and-play" for y in (photo, photo[:, :1] + 0.001, night))
    assert restored(stars, solver="schedule").settings["solver"] == "schedule"


@pytest.mark.parametrize("options", [{"iterations": 30}, {"iterations": 1}, {"noise": 15.0}, {"anchor": "v1c"}])
def test_settings_do_not_change_which_restorer_runs(options, recwarn):
    y = field([2e4] * 4)[0]
    result = costa.restore(y, measurement(y).operator, **options)
    assert result.restorer == "photon-limited" and result.iterations == options.get("iterations", result.iterations)
    assert (result.eta, result.theta, result.bound, result.black_box_share) == (None,) * 4
    assert any("no anchor" in line for line in result.warnings) == ("anchor" in options)
    assert result.x.sum().item() == pytest.approx(y.sum().item(), rel=0.003)


def test_a_batch_names_the_restorer_that_has_no_anchor(photo):
    stars = field([2e4] * 4)[0]
    y = torch.cat([interpolate(photo[:, :1], stars.shape[2:], mode="area"), stars])
    alone, together = restored(y[:1]), restored(y)
    assert alone.restorer == "plug-and-play" and alone.bound is not None
    assert together.restorer == "photon-limited" and together.bound is None


def test_with_no_blur_and_no_noise_nothing_changes():
    y = field([2e4] * 4)[0]
    result = costa.restore(y, no_blur(y), noise=0.0)
    assert result.restorer == "photon-limited" and torch.allclose(result.x, y, atol=0.01)


def test_the_solver_refuses_what_it_cannot_do(photo):
    sharpening = np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]])
    with pytest.raises(costa.CostaError, match="not negative"):
        restored(photo, sharpening, solver="counted")


@pytest.mark.parametrize("scale", [1, 2])
def test_the_standard_error_is_in_the_unit_of_the_result(scale):
    y, places = field([2e4] * 4)
    taps = torch.tensor(scenes.bell(1.6 * scale, 1.6 * scale)).float()
    result = costa.restore(y, Convolution(Kernel.of(taps), tuple(y.shape[2:]), scale))
    assert result.restorer == "photon-limited" and not result.warnings
    assert fluxes_in(avg_pool2d(result.x, scale), places) == pytest.approx(2e4, rel=0.1)
    assert result.p.shape == result.uncertainty.shape == result.x.shape
    # On the empty sky, the error is under the noise of one sample, and on a star far over it.
    assert 0.1 < result.uncertainty.median() < 10 < result.uncertainty.max() / 3
    assert result.residual.std().item() == pytest.approx(1, abs=0.2)


def test_the_truth_lies_within_two_standard_errors_about_as_often_as_it_should():
    y, truth = scenes.imaged("dense", CONFOCAL, 300, (12, 40, 40), 3)
    result = restored(y, CONFOCAL)
    assert 0.9 < ((result.x - truth).abs() < 2 * result.uncertainty).float().mean() < 0.985


def test_the_network_goes_with_no_other_solver():
    y = field([2e4])[0]
    for solver, cause in (("pgd", "only with each other"), ("rl", "takes no denoiser")):
        with pytest.raises(costa.CostaError, match=cause):
            costa.restore(y, measurement(y).operator, denoiser="counted", solver=solver)


def test_the_solver_rl_is_richardson_lucy_and_leaves_a_flat_sky_flat_up_to_the_borders():
    y = field([2e4] * 4)[0]
    x = costa.restore(y, measurement(y).operator, solver="rl", iterations=5).x[0, 0].numpy()
    expected = richardson_lucy(y[0, 0].double().numpy(), SEEING, 5, clip=False)
    np.testing.assert_allclose(x[20:-20, 20:-20], expected[20:-20, 20:-20], rtol=0.01)
    assert x[0].mean() == pytest.approx(200, rel=0.03) and expected[0].mean() < 150


def test_cells_under_an_instruments_blur_are_photon_limited_however_little_they_are_skewed():
    rng = np.random.default_rng(0)
    cells = 20 + 500 * scenes.volume("dense", (9, 64, 64), rng)[4]
    shake = np.eye(9) / 9
    chosen = [inspect(measurement(scenes.exposed(ndimage.convolve(cells, psf), rng), psf)) for psf in (SEEING, shake)]
    assert [m.restorer for (m,) in chosen] == ["photon-limited", "plug-and-play"]
    bright_field = 3000 * (1 - scenes.volume("filaments", (8, 64, 64), rng).max(0)) ** 4
    (m,) = inspect(measurement(scenes.exposed(ndimage.convolve(bright_field, SEEING), rng)))
    assert m.restorer == "plug-and-play"
