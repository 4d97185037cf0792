"""USRNet (Zhang, Van Gool and Timofte, CVPR 2020), at the size of its weights: the tiny one or the full one."""

from pathlib import Path

import torch
from deepinv.models import Reconstructor
from deepinv.physics import LinearPhysics
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from costa.denoisers.third_party.architectures import drunet
from costa.denoisers.third_party.black_box import check_channels, merge_channels, split_channels
from costa.denoisers.third_party.state_dicts import State, fill, load_network
from costa.operators.adapter.dispatch import data_term


def _under(state: State, prefix: str) -> State:
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


class USRNet(Reconstructor):
    """Unrolled HQS: z = argmin ‖Az − y‖² + α‖z − x‖², then x = U-Net(z, β).

    A perceptron gives every step's α and β from the noise level and the scale. It was trained on circular blur and
    decimation, from the nearest-neighbour enlargement of y. Any other physics starts from x0, at a scale of 1.
    """

    def __init__(self, state: State) -> None:
        super().__init__()
        self.prior = drunet(_under(state, "p."))  # the same residual U-Net, with β as its map
        width, outputs = len(state["h.mlp.0.bias"]), len(state["h.mlp.4.bias"])
        layers = nn.Linear(2, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, outputs)
        # They are stored as 1×1 convolutions.
        matrices = {key: each.flatten(1) if each.ndim > 1 else each for key, each in _under(state, "h.mlp.").items()}
        self.settings = fill(nn.Sequential(*layers, nn.Softplus()), matrices)

    def _denoised(self, z: Tensor, beta: Tensor) -> Tensor:
        height, width = z.shape[2:]
        colour = pad(split_channels(z, 3), (0, -width % 8, 0, -height % 8), mode="replicate")
        x = self.prior.forward_unet(torch.cat([colour, beta.expand_as(colour[:, :1])], dim=1))
        return merge_channels(x[..., :height, :width], z.shape)

    @torch.no_grad()
    def forward(self, y: Tensor, physics: LinearPhysics, noise: float, x0: Tensor) -> Tensor:
        check_channels(3, x0.shape[1])
        data, scale = data_term(physics, y), getattr(physics, "factor", 1)
        x = interpolate(y, x0.shape[2:], mode="nearest") if scale > 1 else x0
        alphas, betas = (self.settings(x0.new_tensor([noise, scale])) + 1e-6).chunk(2)
        for alpha, beta in zip(alphas, betas, strict=True):
            x = self._denoised(data.proximal(1 / alpha)(x), beta)
        return x


def load_usrnet(weights: str | Path | None = None, channels: int = 3) -> USRNet:
    """From its authors' state dict. There are only colour weights, which see a grey image three times over."""
    return load_network("usrnet", USRNet, weights, None, "usrnet_tiny.pth")
