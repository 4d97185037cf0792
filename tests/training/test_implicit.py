import pytest
import torch

from costa.denoisers.contractive.config import ContractiveConfig
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.operators.convolution.circular import FourierData, first_row
from costa.operators.kernels.generated import gaussian
from costa.stabilizer.parts import default_settings, fit_parts
from costa.training.implicit import implicit_fixed_point


@pytest.mark.parametrize("scale", [1, 2])
def test_implicit_gradients_equal_those_of_the_unrolled_iteration(photo, scale):
    torch.manual_seed(0)
    denoiser = ContractiveDenoiser(ContractiveConfig(channels=(8,), start="dct", guide_groups=2)).double()
    denoiser.tau_logit.data.fill_(2)  # a strong contraction keeps the unrolling short
    clean, noise = photo[..., 40:52, 40:52].double(), torch.tensor([0.02]).double()
    data = FourierData(first_row(gaussian(1, 5)[None, None].double(), 12, 12), scale, clean[..., ::scale, ::scale])
    denoise, prox, x = fit_parts(denoiser, data, noise, *default_settings(denoiser, data, noise))
    for _ in range(150):
        x = denoise(prox(x))
    p = implicit_fixed_point(denoiser, data, noise, forward_steps=100, backward_steps=60)
    unrolled, implicit = (torch.autograd.grad((z - clean).norm(), denoiser.parameters()) for z in (x, p))
    assert torch.allclose(p, x, atol=1e-6)
    for a, b in zip(unrolled, implicit, strict=True):
        assert (a - b).norm() <= 1e-3 * a.norm() + 1e-9
