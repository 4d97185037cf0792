"""Convolutions of operator norm at most 1, whatever their weights and the size of the image."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from costa.denoisers.contractive.config import ContractiveConfig

TINY = 1e-30
# Frequencies sampled per degree of the trigonometric polynomial ŴᴴŴ. The bound is then within 1 % of ‖W‖.
OVERSAMPLING = 24


def _gram(weight: Tensor) -> Tensor:
    """The kernel of WᵀW. A float64 convolution would take longer than a training step."""
    size = (2 * weight.shape[-1] - 1,) * 2
    spectrum = torch.fft.rfft2(weight, s=size)
    products = torch.einsum("oihw,ojhw->ijhw", spectrum, spectrum.conj())
    return torch.fft.fftshift(torch.fft.irfft2(products, s=size), dim=(2, 3))


def _compose(first: Tensor, second: Tensor) -> Tensor:
    return conv2d(first.transpose(0, 1), second.flip(2, 3), padding=second.shape[-1] - 1).transpose(0, 1)


def schur_rescaled(weight: Tensor, log_q: Tensor) -> Tensor:
    """W R^(−1/2), with R = Diag(q⁻¹ |WᵀW| q)."""
    q = log_q.clamp(-15, 15).exp()
    r = _gram(weight).abs().sum((2, 3)) @ q / q
    return weight * (r + TINY).rsqrt().view(1, -1, 1, 1)


def norm_rescaled(weight: Tensor) -> Tensor:
    """W divided by its largest singular value over all frequencies.

    A trigonometric polynomial of degree n, sampled at N points, exceeds its largest sample by at
    most 1/cos(πn/N) along each axis. So a finite grid bounds the norm for every image size.
    """
    degree = max(weight.shape[-1] - 1, 1)
    points = OVERSAMPLING * degree
    with torch.no_grad():
        # On the host: cuSOLVER reserves about a megabyte for each of these thousands of tiny matrices.
        gram = _gram(weight.cpu())
        gram = nn.functional.pad(gram, (0, points - gram.shape[-1]) * 2).roll((1 - weight.shape[-1],) * 2, (2, 3))
        largest = torch.linalg.eigvalsh(torch.fft.rfft2(gram).permute(2, 3, 0, 1))[..., -1]
        row, column = divmod(int(largest.argmax()), largest.shape[1])
    taps = torch.arange(weight.shape[-1], device=weight.device, dtype=weight.dtype)
    wave = torch.exp(2j * math.pi / points * (row * taps[:, None] + column * taps))
    peak = torch.linalg.matrix_norm((weight * wave).sum((2, 3)), ord=2)
    return weight * math.cos(math.pi / OVERSAMPLING) / (peak + TINY)


def _dct_filters(count: int, colours: int, size: int, zero_mean: bool) -> Tensor:
    """DCT ⊗ colour. Where they do not all fit, the finest chroma filters are left out."""

    def basis(n: int) -> Tensor:
        waves = torch.cos(math.pi / n * torch.arange(n)[:, None] * (torch.arange(n) + 0.5))
        return waves / waves.norm(dim=1, keepdim=True)

    triples = [(c, u, v) for c in range(colours) for u in range(size) for v in range(size)]
    triples = [(c, u, v) for c, u, v in triples if u or v or not (zero_mean or c == 0)]
    triples = sorted(triples, key=lambda t: (t[0] > 0, t[1] ** 2 + t[2] ** 2))[:count]
    # Neighbours share a guide map, so keep like orientations together.
    triples.sort(key=lambda t: (t[0] > 0, math.atan2(t[1], t[2])))
    colour, space = basis(colours), basis(size)
    return torch.stack([torch.einsum("c,h,w->chw", colour[c], space[u], space[v]) for c, u, v in triples])


class Filters(nn.Module):
    """W, as one bank of filters. Several layers are linear, so they are multiplied out."""

    def __init__(self, config: ContractiveConfig) -> None:
        super().__init__()
        self.config = config
        inputs = (config.colours + config.noise_map, *config.channels[:-1])
        weights = [
            torch.randn(outputs, count, size, size) / math.sqrt(count * size * size)
            for outputs, count, size in zip(config.channels, inputs, config.sizes, strict=True)
        ]
        weights[0] -= weights[0].mean((1, 2, 3), keepdim=True)
        if config.start == "dct":
            dct = _dct_filters(config.channels[0], config.colours, config.sizes[0], config.zero_mean)
            weights[0] *= 0.05
            weights[0][: len(dct), : config.colours] = dct
        self.weights = nn.ParameterList(weights)
        rescaled = {"layer": inputs, "single": inputs[:1], "exact": ()}[config.rescaling]
        self.log_q = nn.ParameterList(torch.zeros(count) for count in rescaled)

    def forward(self) -> Tensor:
        layers = [weight.double() for weight in self.weights]
        layers = [layer / (layer.detach().abs().max() + TINY) for layer in layers]
        if self.config.zero_mean:
            layers[0] = layers[0] - layers[0].mean((2, 3), keepdim=True)
        if self.config.rescaling == "layer":
            layers = [schur_rescaled(layer, q.double()) for layer, q in zip(layers, self.log_q, strict=True)]
        bank = layers[0]
        for layer in layers[1:]:
            bank = _compose(bank, layer)
        if self.config.rescaling == "single":
            return schur_rescaled(bank, self.log_q[0].double())
        return norm_rescaled(bank) if self.config.rescaling == "exact" else bank
