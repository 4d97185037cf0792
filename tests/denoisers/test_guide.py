import pytest
import torch

import costa


@pytest.mark.parametrize("shape", [(1, 3, 129, 140), (2, 1, 131, 129)])
def test_maps_made_by_tiles_are_those_of_the_whole_image(shape):
    guide, generator = costa.load_denoiser("anchor").local_scale, torch.Generator().manual_seed(0)
    draft, smooth = 0.5 + 0.05 * torch.randn(2, *shape, generator=generator)
    sigma, rho = torch.linspace(0.02, 0.05, shape[0]), torch.linspace(3, 9, shape[0])
    with torch.no_grad():
        tiled = guide(draft, smooth, sigma, rho)
    assert torch.allclose(tiled, guide(draft, smooth, sigma, rho), rtol=1e-4)
