"""What a learned anchor reads from the measurement. None of it depends on x, so S stays a contraction."""

from itertools import product

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, relu

from costa.denoisers.fast.convolution import conv3x3, fills_vectors

WIDTH = 32
SPECTRUM_FEATURES = 4
DILATIONS = (1, 2, 1)
# How far the maps see, and the side of a tile whose features stay in a CPU's cache.
REACH, TILE = 2 + sum(DILATIONS), 128


class Settings(nn.Module):
    """σ and ρ for a physics of norm 1, from the noise level and a summary of the spectrum of AᵀA."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Linear(SPECTRUM_FEATURES + 2, WIDTH)
        self.output = nn.Linear(WIDTH, 2)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, noise: Tensor, coverage: Tensor, grey: bool) -> tuple[Tensor, Tensor]:
        level = (noise[:, None] / 0.02).log()
        inputs = torch.cat([level, coverage.clamp(1e-3, 1).log() + 1.5, torch.full_like(level, grey)], dim=1)
        learned = self.output(self.hidden(inputs.to(self.hidden.weight.dtype) / 2).tanh()).clamp(-4, 4)
        # The network corrects two power laws.
        sigma = 0.035 * torch.exp(0.6 * level[:, 0] + learned[:, 0])
        return sigma.clamp(max=1), 6 * torch.exp(-1.2 * level[:, 0] + learned[:, 1])


def _unpadded(x: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    if dilation == 1 and fills_vectors(x, weight):
        return conv3x3(x, weight)[..., 1:-1, 1:-1] + bias[:, None, None]
    if dilation == 2 and fills_vectors(x, weight) and x.shape[2] % 2 == x.shape[3] % 2 == 0:
        # Each of the four grids of every second pixel is an image of its own.
        grids = (
            x.permute(0, 2, 3, 1).unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).permute(0, 2, 4, 1, 3, 5).flatten(0, 2)
        )
        grids = conv3x3(grids.permute(0, 3, 1, 2), weight).permute(0, 2, 3, 1)[:, 1:-1, 1:-1].unflatten(0, (-1, 2, 2))
        return grids.permute(0, 3, 1, 4, 2, 5).flatten(3, 4).flatten(1, 2).add_(bias).permute(0, 3, 1, 2)
    return conv2d(x, weight, bias, dilation=dilation)


class LocalScale(nn.Module):
    """Maps that lower the thresholds of ψ along edges and raise them where the image is flat."""

    def __init__(self, groups: int) -> None:
        super().__init__()
        self.detectors = nn.Parameter(torch.randn(WIDTH, 6, 5, 5) * 0.02)
        with torch.no_grad():  # most begin as derivatives of the draft's luminance, where edges show first
            self.detectors[: 3 * WIDTH // 4, :3, 1:4, 1:4] += torch.randn(3 * WIDTH // 4, 1, 3, 3) * 0.15
        self.condition = nn.Linear(3, WIDTH)
        self.hidden = nn.ModuleList(
            nn.Conv2d(WIDTH, WIDTH, 3, padding=d, dilation=d, padding_mode="circular") for d in DILATIONS
        )
        self.output = nn.Conv2d(WIDTH, groups, 1)
        nn.init.zeros_(self.output.weight)

    def forward(self, draft: Tensor, smooth: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
        grey = draft.shape[1] != 3
        images = [x.mean(1, keepdim=True).expand(-1, 3, -1, -1) if grey else x for x in (draft, smooth - draft)]
        inputs = torch.cat(images, dim=1).to(self.detectors.dtype)
        detectors = self.detectors - self.detectors.mean((2, 3), keepdim=True)
        level = sigma.clamp(min=1e-3).to(inputs.dtype)
        problem = torch.stack([(level / 0.035).log(), (rho / 6).log() / 2, torch.full_like(level, grey)], dim=1)
        gain, condition = 4 / level.view(-1, 1, 1, 1), self.condition(problem.to(inputs.dtype))[..., None, None]
        if inputs.device.type == "cpu" and not torch.is_grad_enabled() and min(inputs.shape[2:]) > TILE:
            return self._by_tiles(inputs, detectors, gain, condition)
        inputs = pad(inputs, (2, 2, 2, 2), mode="circular")
        edges = conv2d(inputs.contiguous(memory_format=torch.channels_last), detectors)
        features = (edges.abs() * gain).log1p() + condition
        for layer in self.hidden:
            features = features + relu(layer(features))
        return self._maps(features).contiguous()

    def _maps(self, features: Tensor) -> Tensor:
        logits = self.output(features)
        return (5 * (logits.to(torch.promote_types(logits.dtype, torch.float32)) / 5).tanh()).exp()

    def _by_tiles(self, inputs: Tensor, detectors: Tensor, gain: Tensor, condition: Tensor) -> Tensor:
        """The same maps, with one padding for all layers and no feature as large as the image."""
        batch, _, height, width = inputs.shape
        maps = inputs.new_empty(batch, self.output.out_channels, height, width, dtype=torch.float32)
        padded, side = pad(inputs, (REACH,) * 4, mode="circular"), TILE + 2 * REACH
        for top, left in product(range(0, height, TILE), range(0, width, TILE)):
            tile = padded[..., top : top + side, left : left + side].contiguous(memory_format=torch.channels_last)
            # log1p takes ten times as long as log.
            features = conv2d(tile, detectors).abs_().mul_(gain).add_(1).log_().add_(condition)
            for layer, d in zip(self.hidden, DILATIONS, strict=True):
                change = _unpadded(features, layer.weight, layer.bias, d)  # type: ignore[arg-type]
                features = change.relu_().add_(features[..., d:-d, d:-d])
            maps[..., top : top + TILE, left : left + TILE] = self._maps(features)
        return maps
