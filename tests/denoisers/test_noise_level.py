import deepinv as dinv
import pytest
import torch

import costa
from costa.images.metrics import psnr


@pytest.mark.parametrize("scale", [1, 255])
@pytest.mark.parametrize("sigma", [25.0, torch.tensor([25.0])])
def test_a_level_out_of_255_is_refused_whatever_the_unit_of_the_image(photo, scale, sigma):
    with pytest.raises(costa.CostaError, match="25/255"):
        costa.load_denoiser("v1c")(scale * (photo + 0.1 * torch.randn_like(photo)), sigma)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_diffusion_may_call_with_noise_that_drowns_the_image(photo):
    x, denoiser = photo[..., 20:52, 30:62], costa.load_denoiser("compact")
    physics = dinv.physics.Inpainting((3, 32, 32), 0.7, noise_model=dinv.physics.GaussianNoise(0.03))
    y = physics(x)
    assert psnr(dinv.sampling.DiffPIR(denoiser, dinv.optim.L2(), max_iter=20)(y, physics), x) > 22
    assert dinv.sampling.DPS(denoiser, num_steps=5)(y, physics).isfinite().all()
