import sys

import pytest
import torch
from deepinv.models import TVDenoiser
from skimage import data

from costa.denoisers.third_party.classical import CLASSICAL, TV
from costa.denoisers.third_party.dsg_nlm import dsg_nlm
from costa.errors import CostaError


def make(name):
    if name == "bm3d":
        pytest.importorskip("bm3d")
    return CLASSICAL[name]()


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def photograph():
    return torch.tensor(data.astronaut()[100:132, 200:241]).permute(2, 0, 1)[None] / 255


@pytest.mark.parametrize("name", CLASSICAL)
def test_noise_falls_by_four_decibels(name):
    x, denoiser = photograph(), make(name)
    y = x + 0.1 * noise(*x.shape)
    assert denoiser.takes_sigma
    assert (denoiser(y, 0.1) - x).square().mean() < 0.4 * (y - x).square().mean()


@pytest.mark.parametrize("name", CLASSICAL)
@pytest.mark.parametrize("shape", [(1, 1, 8, 8), (1, 2, 9, 13)])
def test_no_noise_leaves_even_the_smallest_image_alone(name, shape):
    x = 0.5 + 0.1 * noise(*shape)
    with torch.inference_mode():
        torch.testing.assert_close(make(name)(x, 0.0), x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["tv", "dsg-nlm"])
def test_an_image_depends_on_neither_its_batch_nor_earlier_calls(name):
    x, denoiser = 0.5 + 0.1 * noise(2, 3, 11, 14), make(name)
    together = denoiser(x, torch.tensor([0.05, 0.1]))
    torch.testing.assert_close(together, torch.cat([denoiser(x[:1], 0.05), denoiser(x[1:], 0.1)]))


@pytest.mark.parametrize("sigma", [5 / 255, 25 / 255])
def test_tv_is_within_two_percent_of_sigma_of_the_exact_prox(sigma):
    y = photograph() + sigma * noise(1, 3, 32, 41)
    exact = TVDenoiser(n_it_max=1000, crit=0)(y, TV.weight(torch.tensor(sigma)))
    assert (TV()(y, sigma) - exact).square().mean().sqrt() < 0.02 * sigma


@pytest.fixture
def guide():
    return 0.5 + 0.1 * noise(1, 3, 8, 9).double()


def nlm_matrix(guide, bandwidth, patch_radius, search_radius):
    pixels = guide[0, 0].numel()
    basis = torch.eye(pixels, dtype=guide.dtype).view(1, pixels, *guide.shape[-2:])
    bandwidth = torch.full((1, 1, 1, 1), bandwidth, dtype=guide.dtype)
    return dsg_nlm(basis, guide, bandwidth, patch_radius, search_radius).view(pixels, pixels)


@pytest.mark.parametrize("search_radius", [2, 10])
def test_nlm_matrix_is_symmetric_doubly_stochastic_and_positive(guide, search_radius):
    matrix = nlm_matrix(guide, 0.1, 1, search_radius)
    torch.testing.assert_close(matrix, matrix.T)
    torch.testing.assert_close(matrix.sum(0), torch.ones(72).double())
    eigenvalues = torch.linalg.eigvalsh(matrix)
    assert matrix.min() >= 0
    assert 0 <= eigenvalues[0] < 0.5
    assert eigenvalues[-1] <= 1 + 1e-12


def test_nlm_matrix_equals_its_dense_definition(guide):
    padded = torch.nn.functional.pad(guide, (1, 1, 1, 1), mode="replicate")
    patches = torch.nn.functional.unfold(padded, 3)[0].T
    places = torch.cartesian_prod(torch.arange(8), torch.arange(9)).double()
    tent = (1 - (places[:, None] - places).abs() / 4).clamp(min=0).prod(-1)
    kernel = tent * torch.exp(-(patches[:, None] - patches).square().mean(-1) / (2 * 0.1**2))
    kernel = kernel / torch.outer(kernel.sum(0), kernel.sum(0)).sqrt()
    kernel = kernel / kernel.sum(0).max()
    torch.testing.assert_close(nlm_matrix(guide, 0.1, 1, 3), kernel + torch.diag(1 - kernel.sum(0)))


@pytest.mark.parametrize("name", CLASSICAL)
def test_a_sigma_out_of_255_is_refused(name):
    with pytest.raises(CostaError, match="25/255"):
        make(name)(photograph(), 25)


def test_missing_bm3d_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "bm3d", None)
    with pytest.raises(CostaError, match="pip install bm3d"):
        CLASSICAL["bm3d"]()
