"""A range of deepinv's physics, each with clean pictures and noisy measurements."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from deepinv import physics as dinv
from deepinv.physics.generator import GaussianMaskGenerator
from torch import Tensor
from torch.nn.functional import interpolate, pad

from costa.operators.kernels.generated import gaussian, load_kernel


@dataclass(frozen=True)
class Setting:
    make: Callable[[tuple[int, ...]], dinv.LinearPhysics]  # from the shape of one image
    noise: float = 0.02
    images: str = "colour"  # or grey, complex, volume


def _blur(std: float, size: int = 9) -> Tensor:
    return gaussian(std, size)[None, None]


def _columns(shape: tuple[int, ...]) -> Tensor:
    return GaussianMaskGenerator(shape, acceleration=4, rng=torch.Generator().manual_seed(0)).step()["mask"]


def _coils(shape: tuple[int, ...]) -> Tensor:
    """Four smooth sensitivities, from the corners, whose squares sum to 1."""
    rows, columns = torch.meshgrid(*(torch.linspace(-1, 1, length) for length in shape[1:]), indexing="ij")
    offsets = torch.stack([torch.complex(rows - i, columns - j) for i in (-1.2, 1.2) for j in (-1.2, 1.2)])
    return 1 / offsets / (1 / offsets).abs().square().sum(0).sqrt()


def _blur_3d() -> Tensor:
    return (torch.tensor([0.25, 0.5, 0.25])[:, None, None] * gaussian(1.2, 7))[None, None]


PHYSICS = {
    "Motion blur, circular": Setting(lambda shape: dinv.BlurFFT(shape, load_kernel("motion:1")[None, None])),
    "Blur, reflected borders": Setting(lambda shape: dinv.Blur(_blur(1.6), padding="reflect")),
    "Super-resolution ×2": Setting(lambda shape: dinv.Downsampling(shape, _blur(1.2), 2)),
    "Inpainting, 50 %": Setting(lambda shape: dinv.Inpainting(shape, 0.5)),
    "Demosaicing": Setting(dinv.Demosaicing, 0.01),
    "Pansharpening ×4": Setting(dinv.Pansharpen, 0.01),
    "MRI ×4": Setting(lambda shape: dinv.MRI(_columns(shape)), 0.005, "complex"),
    "MRI ×4, four coils": Setting(lambda shape: dinv.MultiCoilMRI(_columns(shape), _coils(shape)), 0.005, "complex"),
    "Tomography, 30 angles": Setting(lambda shape: dinv.Tomography(30, shape[-1], normalize=False), 0.3, "grey"),
    "Compressed sensing, 25 %": Setting(
        lambda shape: dinv.CompressedSensing(shape[1] * shape[2] // 4, shape, rng=torch.Generator().manual_seed(0)),
        images="grey",
    ),
    "Single-pixel camera, 25 %": Setting(
        lambda shape: dinv.SinglePixelCamera(shape[1] * shape[2] // 4, shape), images="grey"
    ),
    "Blur of a volume": Setting(lambda shape: dinv.Blur(_blur_3d(), padding="circular"), images="volume"),
}


def measure_with(setting: Setting, colour: Tensor) -> tuple[Tensor, dinv.LinearPhysics, Any]:
    """The clean images that the setting makes of `colour`, their physics and y."""
    torch.manual_seed(0)
    clean = colour if setting.images == "colour" else colour.mean(1, keepdim=True)
    if setting.images == "complex":
        clean = pad(clean, (0, 0, 0, 0, 0, 1))
    if setting.images == "volume":  # a slow zoom
        half = clean.shape[-1] // 2
        zooms = [clean[..., k : clean.shape[2] - k, k : clean.shape[3] - k] for k in range(4)]
        clean = torch.stack([interpolate(zoom, half, mode="area") for zoom in zooms], dim=2)
    physics = setting.make(tuple(clean.shape[1:]))
    for part in physics.physics_list if isinstance(physics, dinv.StackedPhysics) else [physics]:
        part.set_noise_model(dinv.GaussianNoise(setting.noise))
    return clean, physics, physics(clean)


class Counter:
    """Counts the calls of a physics' A from now on."""

    def __init__(self, physics: dinv.LinearPhysics) -> None:
        self.calls, self._forward = 0, physics.A
        physics.A = self

    def __call__(self, x: Tensor, **kwargs: object) -> Any:
        self.calls += 1
        return self._forward(x, **kwargs)
