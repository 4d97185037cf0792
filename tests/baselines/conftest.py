from urllib.error import URLError

import pytest
import torch
from deepinv import models, physics
from deepinv.physics.functional import gaussian_blur
from skimage import data


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    def refuse(url, **_):
        raise URLError(url)

    monkeypatch.setattr(torch.hub, "load_state_dict_from_url", refuse)
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path))


def wcrr_state():
    """Random weights with the keys and shapes of the authors' checkpoint."""
    return {
        "mu_": torch.tensor(2.0),
        "conv_layer.conv_layers.0.parametrizations.weight.original": torch.randn(4, 1, 5, 5),
        "conv_layer.conv_layers.1.weight": torch.randn(8, 4, 5, 5),
        "conv_layer.conv_layers.2.weight": torch.randn(60, 8, 5, 5),
        "activation_cvx.coefficients": 0.002 * torch.randn(1, 101),
        "activation_ccv.coefficients": torch.linspace(-0.1, 0.1, 101)[None],
        "spline_scaling.coefficients": 3 + torch.rand(60, 11),
    }


def usrnet_state():
    prior = models.DRUNet(nc=(4, 4, 8, 8), nb=1, pretrained=None).state_dict()
    state = {f"p.{key}": value for key, value in prior.items()}
    for layer, shape in {0: (8, 2), 2: (8, 8), 4: (4, 8)}.items():
        state |= {f"h.mlp.{layer}.weight": torch.randn(*shape, 1, 1) / 4, f"h.mlp.{layer}.bias": torch.zeros(shape[0])}
    return state


@pytest.fixture(scope="session")
def weights(tmp_path_factory):
    """A checkpoint of random weights for each baseline."""
    torch.manual_seed(0)
    states = {
        "dpir": models.DRUNet(nc=(4, 4, 8, 8), nb=1, pretrained=None).state_dict(),
        "gspnp": models.GSDRUNet(nc=(4, 4, 8, 8), nb=1).state_dict(),
        "deal": dict(models.DEAL(color=True, pretrained=None).model.named_parameters()),
        "deal-grey": models.DEAL(color=False, pretrained=None).state_dict(),
        "wcrr": wcrr_state(),
        "usrnet": usrnet_state(),
    }
    folder = tmp_path_factory.mktemp("baselines")
    for name, state in states.items():
        torch.save({"state_dict": state}, folder / f"{name}.pth")
    return {name: folder / f"{name}.pth" for name in states}


@pytest.fixture(params=["blur", "super-resolution", "mri"])
def problem(request):
    """y, the physics, the noise level and a start, for two 12×18 images."""
    generator = torch.Generator().manual_seed(0)
    crops = [data.astronaut()[top : top + 12, 200:218] for top in (100, 300)]
    x = torch.stack([torch.tensor(crop).permute(2, 0, 1) / 255 for crop in crops])
    kernel = gaussian_blur(psf_size=(5, 5), sigma=(1.0, 1.0))
    if request.param == "blur":
        operator = physics.BlurFFT((3, 12, 18), kernel)
    elif request.param == "super-resolution":
        operator = physics.Downsampling((3, 12, 18), kernel, factor=2)
    else:
        x = x[:, :2] - 0.5
        operator = physics.MRI((torch.arange(18) % 3 != 1).float().expand(12, 18), img_size=(2, 12, 18))
    y = operator.A(x + 0.02 * torch.randn(x.shape, generator=generator))
    return y, operator, 0.02, operator.A_adjoint(y)
