"""What cameras and editors do to a blurred image, (1, C, H, W) on the CPU."""

import io

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor


def white(like: Tensor, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.standard_normal(tuple(like.shape), np.float32))


def smoothed(y: Tensor, width: float) -> Tensor:
    return torch.from_numpy(ndimage.gaussian_filter(y.numpy(), (0, 0, width, width), mode="wrap"))


def grain(like: Tensor, rng: np.random.Generator, width: float, shared: float = 0.0) -> Tensor:
    """Noise of level 1 in clumps of `width` pixels. `shared` is the part of its variance that all channels have."""
    noise = smoothed((1 - shared) ** 0.5 * white(like, rng) + shared**0.5 * white(like[:, :1], rng), width)
    return noise / noise.std()


def eight_bit(y: Tensor) -> Tensor:
    return (255 * y).round().clamp(0, 255) / 255


def compressed(y: Tensor, codec: str, quality: int, **options: int) -> Tensor:
    picture = Image.fromarray((255 * y[0]).round().clamp(0, 255).byte().permute(1, 2, 0).squeeze(2).numpy())
    picture.save(file := io.BytesIO(), codec, quality=quality, **options)
    decoded = np.atleast_3d(np.array(Image.open(file).convert(picture.mode)))
    return torch.from_numpy(decoded).permute(2, 0, 1)[None].float() / 255


def camera_denoised(y: Tensor, level: float, width: float) -> Tensor:
    """Fine detail is removed where it is as weak as the noise, which leaves blotches."""
    base = smoothed(y, width)
    energy = smoothed((y - base).square().mean(1, keepdim=True), 1.5)
    return base + (y - base) * (1 - 1.2 * level**2 / energy.clamp(min=1e-12)).clamp(min=0.05)


def to_linear(x: Tensor) -> Tensor:
    return torch.where(x < 0.04045, x / 12.92, ((x.clamp(min=0) + 0.055) / 1.055) ** 2.4)


def to_srgb(x: Tensor) -> Tensor:
    return torch.where(x < 0.0031308, x * 12.92, 1.055 * x.clamp(min=0) ** (1 / 2.4) - 0.055)


def counted(light: Tensor, rng: np.random.Generator, photons: float) -> Tensor:
    """Photon noise, for `photons` at a light of 1."""
    return torch.from_numpy(rng.poisson(photons * light.clamp(min=0).double().numpy()) / photons).float()
