"""Simulated measurements of a clean image, on the paper's protocol."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from deepinv.physics import MRI, BlurFFT, Denoising, Downsampling, LinearPhysics
from deepinv.physics.generator import GaussianMaskGenerator
from torch import Tensor
from torch.nn.functional import interpolate, pad

from costa.checks import check_noise_level, check_positive
from costa.datasets.locate import find_file
from costa.errors import CostaError
from costa.operators.kernels.generated import is_generated, load_kernel
from costa.simulation.own_physics import OwnPhysics, has_noise
from costa.simulation.simulated import Simulated


def circular_physics(kernel: Tensor, scale: int, like: Tensor) -> LinearPhysics:
    """Circular convolution with a 2-D kernel, then the samples at 0, s, 2s, …"""
    # An odd size keeps the centre at size // 2 in every deepinv physics.
    kernel = pad(kernel, (0, 1 - kernel.shape[1] % 2, 0, 1 - kernel.shape[0] % 2))[None, None].to(like)
    if kernel.shape[2] > like.shape[2] or kernel.shape[3] > like.shape[3]:
        sizes = [f"{image.shape[3]}×{image.shape[2]}" for image in (kernel, like)]
        raise CostaError(f"the kernel ({sizes[0]}) is larger than the image ({sizes[1]})")
    if scale == 1:
        return BlurFFT(tuple(like.shape[1:]), kernel, device=like.device)
    return Downsampling(tuple(like.shape[1:]), kernel, scale, device=like.device)


@dataclass(frozen=True)
class Problem:
    """Deblurring, super-resolution, MRI, your own physics or, with none of those, denoising.

    Args:
        kernel: gaussian:STD, disc:RADIUS, motion:SEED or a file.
        scale: The super-resolution factor.
        noise: The standard deviation of the noise, with images in [0, 1].
        acceleration: For single-coil MRI, keep one in this many columns of k-space.
        physics: A deepinv linear physics or generator, as {class_path: …, init_args: {…}}. `noise` is added if it has
            no noise model.
        physics_generator: Likewise, a generator that draws the parameters of `physics` for each image.
    """

    kernel: str | None = None
    scale: int = 1
    noise: float = 0.02
    acceleration: int | None = None
    physics: dict | None = field(default=None, hash=False)
    physics_generator: dict | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        check_noise_level(self.noise, "noise")
        check_positive(scale=self.scale, acceleration=self.acceleration)
        if self.acceleration and (self.kernel or self.scale > 1):
            raise CostaError("an MRI problem takes neither a kernel nor a scale")
        if self.scale > 1 and not self.kernel:
            raise CostaError("super-resolution needs a kernel")
        if self.physics is None and self.physics_generator is not None:
            raise CostaError("physics_generator needs a physics")
        if self.physics is not None and (self.kernel or self.acceleration):
            raise CostaError("a problem with a physics takes no kernel, scale or acceleration")

    @cached_property
    def _own(self) -> OwnPhysics:
        own = OwnPhysics(self.physics, self.physics_generator, self.noise)
        if self.noise != Problem.noise and isinstance(own.source, LinearPhysics) and has_noise(own.source):
            raise CostaError("the physics has a noise model of its own: set that or noise, not both")
        return own

    def load_kernel(self) -> Tensor | None:
        if self.kernel is None:
            return None
        return load_kernel(self.kernel if is_generated(self.kernel) else find_file(self.kernel))

    def measure(self, clean: Tensor, seed: int) -> Simulated:
        """The same seed gives the same noise on every device."""
        if self.physics is not None:
            return self._own.simulate(clean, seed)
        generator = torch.Generator().manual_seed(seed)
        height, width = (length - length % self.scale for length in clean.shape[2:])
        clean = clean[..., :height, :width]
        if self.acceleration:
            grey = clean.mean(1, keepdim=True)
            # A scanner's unit is arbitrary, so each slice is scaled to peak at 1.
            clean = pad(grey / grey.amax((2, 3), keepdim=True).clamp(min=1e-12), (0, 0, 0, 0, 0, 1))
            masks = GaussianMaskGenerator((2, height, width), acceleration=self.acceleration, rng=generator)
            physics = MRI(masks.step()["mask"].to(clean), device=clean.device)
        else:
            kernel = self.load_kernel()
            physics = Denoising() if kernel is None else circular_physics(kernel, self.scale, clean)
        y = physics.A(clean)
        y = y + self.noise * torch.randn(y.shape, generator=generator).to(y)
        if self.acceleration:
            return Simulated(clean, physics, y * physics.mask, self.noise, physics.A_adjoint(y))
        x0 = interpolate(y, scale_factor=self.scale, mode="bicubic") if self.scale > 1 else y
        return Simulated(clean, physics, y, self.noise, x0)
