import pytest
import torch
from torch.nn.functional import conv2d, pad

from costa.blind import taps
from costa.blind.regions import GRID, WINDOW, Regions, read_regions
from costa.blind.scene import Scene, power
from costa.blind.softness import without_softness
from costa.blind.spectrum import Spectrum
from costa.operators.kernels.generated import disc, gaussian

CPU = torch.device("cpu")


def _random(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def _scene(grey, size):
    return Scene(Regions(grey, torch.ones_like(grey)), size)


def test_the_transfer_function_convolves():
    x, kernel = _random(1, 1, 30, 40), _random(5, 5)
    scene = _scene(x, 5)
    blurred = scene.image(scene.spectrum * scene.transfer(kernel))[..., 2:28, 2:38]
    assert torch.allclose(blurred, conv2d(x, kernel.flip(0, 1)[None, None]), atol=1e-4)


def test_the_kernel_is_recovered_from_the_true_scene():
    scene, kernel = _scene(_random(1, 1, 64, 64), 7), taps.normalized(_random(7, 7).clamp(min=0))
    energy = power(scene.spectrum)[0, 0]
    found = scene.solve_kernel(energy, energy * scene.transfer(kernel), torch.zeros(7, 7), torch.zeros(7, 7))
    assert torch.allclose(found, kernel, atol=2e-3)


def test_the_spectrum_is_likeliest_under_the_true_kernel_and_gives_the_noise():
    canvas = _scene(_random(1, 1, 128, 128), 11)
    blurred = canvas.image(0.05 * canvas.spectrum * canvas.transfer(disc(3, 11)) / (canvas.laplacian + 1e-3).sqrt())
    spectrum = Spectrum(_scene(blurred[..., :128, :128] + 0.002 * _random(128, 128).T, 11))
    fits = {radius: spectrum.fit(disc(radius, 11)) for radius in (0.5, 2, 2.7, 3, 3.3, 4)}
    assert min(fits, key=lambda radius: fits[radius].misfit) == 3
    assert fits[3].noise_power.sqrt() == pytest.approx(0.002, rel=0.15)


def test_pruning_drops_haze_and_specks_and_keeps_the_path():
    path = pad(torch.ones(1, 9), (3, 3, 7, 7))
    dirty = path + 0.002
    dirty[1, 1] = 0.3
    clean = taps.pruned(dirty, 0.05, 0.05)
    assert clean[:5].sum() == 0 and clean[path > 0].sum() > 0.99


def test_a_lens_is_taken_out_of_a_shake_but_not_out_of_itself():
    path = pad(torch.ones(1, 13), (5, 5, 11, 11)) / 13
    soft = conv2d(path[None, None], gaussian(0.9, 7)[None, None], padding=3)[0, 0]
    assert (without_softness(soft) - path).norm() < 0.85 * (soft - path).norm()
    for kernel in (path, gaussian(1.6, 13), disc(4, 9)):
        assert torch.equal(without_softness(kernel), kernel)


@pytest.mark.parametrize("shape", [(2500, 2600), (100, 60_000), (7001, 801)])
def test_a_large_picture_is_cut_down_to_a_fixed_area_that_holds_its_detail(shape):
    y = torch.full((1, 1, *shape), 0.5)
    y[..., -90:-10, -100:-20] += 0.1 * _random(80, 80)
    regions = read_regions(y, None, 1.0, CPU)
    assert regions.grey.numel() <= (GRID * WINDOW) ** 2
    telling = regions.most_telling(96, 96**2)
    assert telling.grey.shape == (1, 1, 96, 96) and telling.grey.std() > 0.05


def test_clipped_lights_are_left_out_but_a_white_page_is_not():
    night = 0.3 + 0.05 * _random(1, 3, 64, 64)
    night[:, 0, 30:33, 30:33] = 1
    seen = read_regions(night, None, 1.0, CPU).seen[0, 0]
    assert not seen[29:34, 29:34].any() and seen[:20].all()
    assert read_regions((_random(1, 1, 64, 64) > -1).float(), None, 1.0, CPU).seen.all()
