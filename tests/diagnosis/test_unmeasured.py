import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from benchmarks.photon_limited.scenes import bell
from costa.diagnosis.blank import find_blank
from costa.diagnosis.inspection import inspect
from costa.diagnosis.limits import grown
from costa.measurement.measurement import Measurement
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.kernel import Kernel
from costa.simulation import dark_scenes, faults
from costa.simulation.graphics import graphic

SPOT = torch.from_numpy(bell(1.2, 1.2, 1.2)).float()
BLURS = pytest.mark.parametrize("spec", ["gaussian:1.2", "disc:3", "motion:3"])


def examined(y, kernel, ceiling=1.0):
    return inspect(Measurement(y[None], Convolution(Kernel.of(kernel), y.shape[1:]), ceiling=ceiling))[0]


@BLURS
def test_an_ordinary_picture_loses_no_pixel(shoot, coffee, spec):
    y, kernel = shoot(coffee, spec)
    assert examined(faults.eight_bit(y), kernel).measured is None


@BLURS
def test_hot_and_dead_pixels_are_found_alone_in_pairs_and_on_the_edge(shoot, coffee, spec):
    y, kernel = shoot(0.3 + 0.4 * coffee.mean(1, keepdim=True), spec)
    rows, columns = [20, 50, 50, 0, 80], [30, 60, 61, 40, 15]
    y[0, rows, columns] = torch.tensor([1, 0.95, 0.9, 1, 0])
    missing = ~examined(y, kernel).measured[0, 0]
    assert missing[rows, columns].all() and missing.sum() == 5


@pytest.mark.parametrize(("true", "believed"), [(0.8, 0.8), (1.6, 1.6), (0.9, 1.6)])
def test_stars_are_no_hot_pixels_even_if_sharper_than_the_kernel(shoot, coffee, rng, true, believed):
    points = (torch.from_numpy(rng.random((1, 1, 140, 140))) > 0.997) * torch.rand(1, 1, 140, 140)
    light, _ = shoot(points.float() + 1e-3, f"gaussian:{true}", 0)
    y = faults.counted(light, rng, 20_000)
    assert examined(y, shoot(coffee, f"gaussian:{believed}")[1]).left_out == {}


def test_single_photons_on_a_black_ground_are_no_hot_pixels(shoot, coffee, rng):
    light, kernel = shoot(dark_scenes.cells(coffee[:, :1], rng) + 0.002, noise=0)
    assert examined(faults.counted(light, rng, 12), kernel, None).left_out == {}


@BLURS
@pytest.mark.parametrize("top", [1.0, 4095 / 65535])
def test_clipped_lights_are_found_wherever_the_sensor_clips(shoot, coffee, spec, top):
    x = 0.4 * coffee
    x[..., 60:63, 70:73] = 60
    y, kernel = shoot(x, spec)
    measured = examined(top * y.clamp(0, 1), kernel).measured[0]
    assert not measured[y > 1.2].any() and measured.float().mean() > 0.95


@BLURS
@pytest.mark.parametrize("inverted", [False, True])
def test_white_paper_and_a_black_sky_stay_measured(shoot, spec, inverted):
    ink = torch.from_numpy(data.page()[30:130, 150:290] < 110).float()[None, None]
    ink = torch.nn.functional.pad(ink, (30, 30, 30, 30))
    y, kernel = shoot(ink if inverted else 1 - ink, spec, noise=0.002)
    assert examined(faults.eight_bit(y), kernel).left_out == {}


@BLURS
@pytest.mark.parametrize(("shift", "angle"), [((4, 0), 0), ((1.5, -6.3), 0), ((0, 0), 9)])
def test_the_black_border_of_a_registered_picture_is_found(shoot, coffee, spec, shift, angle):
    y, kernel = shoot(0.1 + 0.8 * coffee, spec)
    moved = ndimage.rotate(ndimage.shift(y.numpy(), (0, *shift), order=1), angle, (1, 2), reshape=False, order=1)
    findings = examined(torch.from_numpy(moved), kernel)
    blank, zeros = findings.blank[0], torch.from_numpy(moved == 0).all(0, keepdim=True)
    assert blank[zeros].all() and not (blank & ~grown(zeros, 1)).any()


@pytest.mark.parametrize("colour", [(0, 0, 0), (1, 1, 1), (0.7, 0.7, 0.7), (0.1, 0.3, 0.8)])
@pytest.mark.parametrize("quality", [None, 85])
def test_bars_of_any_colour_are_found_even_after_compression(shoot, coffee, colour, quality):
    y, kernel = shoot(0.1 + 0.7 * coffee)
    y[:, :19] = y[:, -19:] = torch.tensor(colour).view(3, 1, 1)
    y = faults.compressed(y[None], "JPEG", quality)[0] if quality else faults.eight_bit(y)
    blank = examined(y, kernel).blank[0, 0]
    edge = 19 - bool(quality)  # compression mixes the last row with the picture
    assert blank[:edge].all() and blank[-edge:].all() and blank[19:-19].float().mean() < 0.03


def test_the_flat_panels_of_blurred_drawings_are_seldom_taken_for_blank_areas(shoot, rng):
    shots = [shoot(graphic(120, rng), spec, noise=0) for spec in ["gaussian:0.8", "motion:3", "disc:2"] * 10]
    found = [find_blank(faults.eight_bit(y)[:, None], kernel, y.max().item(), 1 / 255, True) for y, kernel in shots]
    assert sum(map(bool, found)) <= 1


@pytest.mark.parametrize("sky", [100, 0])
def test_wedges_tiles_and_planes_of_zeros_are_found_in_a_volume_also_on_a_sky_that_was_subtracted(rng, sky):
    y = torch.from_numpy(sky + rng.normal(0, 5, (12, 40, 60))).float()
    depth, _, column = torch.from_numpy(np.indices(y.shape))
    missing = (column < 2 * depth + 1) | (depth == 7)
    missing[:, 10:25, 35:50] = True
    (m,) = inspect(Measurement(y.masked_fill(missing, 0)[None, None], Convolution(Kernel.of(SPOT), y.shape)))
    assert torch.equal(m.blank[0, 0], missing) and torch.equal(m.measured[0, 0], ~missing)


def test_a_dead_column_is_filled_in_and_no_blank_area(shoot, rng):
    y, kernel = shoot(torch.full((1, 1, 224, 84), 0.3))
    y[..., 25] = 0
    m = examined(y, kernel)
    assert m.blank is None and m.left_out == {"in bad columns or rows": 200}


@pytest.mark.parametrize("photons", [0.02, 0.5])
def test_the_zeros_that_a_photon_counter_measures_are_no_blank_area(rng, photons):
    light = ndimage.gaussian_filter(3e3 * (rng.random((12, 40, 60)) < 0.001), 1.2) + photons
    y = torch.from_numpy(rng.poisson(light)).float()
    assert inspect(Measurement(y[None, None], Convolution(Kernel.of(SPOT), y.shape)))[0].blank is None
