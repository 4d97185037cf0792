"""Measurements through a user's own deepinv physics, or through a generator of them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch
from deepinv import physics as dinv
from deepinv.physics.generator import BaseMaskGenerator, PhysicsGenerator
from torch import Tensor
from torch.nn.functional import interpolate, pad

from costa.class_specs import built
from costa.errors import CostaError, first_line
from costa.linalg import dot
from costa.operators.adapter.stacked import Measurements, parts_of
from costa.operators.data_term import NOISE_FLOOR, column
from costa.simulation.simulated import Simulated
from costa.simulation.tabulated import tabulated

MISFITS = (AssertionError, IndexError, RuntimeError, ValueError)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """The caller's random state is left as it was."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index or 0].manual_seed(seed)
        yield


def has_noise(physics: dinv.LinearPhysics) -> bool:
    parts = physics if isinstance(physics, dinv.StackedPhysics) else [physics]
    return any(not isinstance(part.noise_model, dinv.ZeroNoise) for part in parts)


def _physics_for(generator: PhysicsGenerator) -> dinv.LinearPhysics:
    """What a generator's parameters are for, if it comes alone."""
    drawn = generator.step(1, seed=0)
    if "filter" in drawn:
        return dinv.Blur(drawn["filter"], padding="circular")
    if isinstance(generator, BaseMaskGenerator):
        return dinv.MRI(drawn["mask"])
    if "mask" in drawn:
        return dinv.Inpainting(tuple(drawn["mask"].shape[1:]), drawn["mask"])
    if drawn.keys() == {"sigma"}:
        return dinv.Denoising()
    raise CostaError(f"{type(generator).__name__} draws {', '.join(drawn)}: give the physics that takes them too")


class OwnPhysics:
    """The user's objects are copied, and never changed.

    Args:
        physics: A deepinv linear physics or generator, a config's dict for one, or a function or iterator of physics.
        generator: A deepinv generator, which draws the parameters of `physics` for each image.
        noise: The level of the Gaussian noise, for a physics that has no noise model.
        tabulate: Keep the physics as a sparse matrix.
    """

    def __init__(self, physics: Any, generator: Any = None, noise: float | None = None, tabulate: bool = False) -> None:
        with seeded(0):  # a random mask must be the same in every process and command
            physics = built(physics, "physics", dinv.LinearPhysics, PhysicsGenerator)
            generator = built(generator, "physics_generator", PhysicsGenerator)
            if isinstance(physics, PhysicsGenerator) and generator is None:
                physics, generator = _physics_for(physics), physics
        makes_physics = not isinstance(physics, torch.nn.Module) and (
            callable(physics) or isinstance(physics, Iterator)
        )
        if not (makes_physics or isinstance(physics, dinv.LinearPhysics)):
            raise CostaError(f"physics must be a deepinv LinearPhysics or a generator, not {type(physics).__name__}")
        if not isinstance(generator, PhysicsGenerator | None):
            raise CostaError(f"physics_generator must be a deepinv PhysicsGenerator, not {type(generator).__name__}")
        if tabulate and (makes_physics or generator is not None):
            raise CostaError("tabulate needs one fixed physics, not a generator")
        self.generator: Any
        self.source, self.generator, self.noise, self.tabulate = physics, generator, noise, tabulate
        self._fixed: dict[tuple[torch.device, Any], dinv.LinearPhysics] = {}

    @property
    def varies(self) -> bool:
        return self.generator is not None or not isinstance(self.source, dinv.LinearPhysics)

    def _own_copy(self, physics: Any, device: torch.device) -> dinv.LinearPhysics:
        if not isinstance(physics, dinv.LinearPhysics):
            raise CostaError(f"the generator must give a deepinv LinearPhysics, not {type(physics).__name__}")
        physics = deepcopy(physics).to(device)
        if self.noise is not None and not has_noise(physics):
            for part in physics if isinstance(physics, dinv.StackedPhysics) else [physics]:
                part.noise_model = dinv.GaussianNoise(self.noise).to(device)
        for part in physics.modules():
            if isinstance(part, dinv.NoiseModel):
                part.rng = None  # so that the noise follows our seeds
        return physics

    def draw(
        self, seeds: Sequence[int], shared_seed: int, device: torch.device, given: Mapping[str, Any] | None = None
    ) -> dinv.LinearPhysics:
        """The physics of a batch, with the `given` parameters, or with the generator's for each seed."""
        if not isinstance(self.source, dinv.LinearPhysics):
            with seeded(shared_seed):
                made = next(self.source, None) if isinstance(self.source, Iterator) else self.source()
            physics = self._own_copy(made, device)
        elif given or self.generator is not None:
            physics = self._own_copy(self.source, device)
        else:
            if (device, None) not in self._fixed:
                self._fixed[device, None] = self._own_copy(self.source, device)
            return self._fixed[device, None]
        if given and self.tabulate:
            raise CostaError("tabulate needs one fixed physics, and a batch brings parameters for it")
        if not given and self.generator is not None:
            each = [self._parameters(seed) for seed in seeds]
            given = {key: _joined([one[key] for one in each], device) for key in each[0]}
        if given and "sigma" in given and not has_noise(physics):
            physics.noise_model = dinv.GaussianNoise().to(device)
        physics.update(**given or {})
        return physics

    def _parameters(self, seed: int) -> dict[str, Any]:
        with seeded(seed):  # some generators draw from the global state too
            return self.generator.step(1, seed=seed)

    def quickest(self, physics: dinv.LinearPhysics, y: Measurements) -> dinv.LinearPhysics:
        """The drawn physics, or its table."""
        if not self.tabulate:
            return physics
        key = y[0].device, tuple(part.shape[1:] for part in parts_of(y))
        if key not in self._fixed:
            self._fixed[key] = tabulated(physics, physics.A_adjoint(y))
        return self._fixed[key]

    def simulate(self, clean: Tensor, seed: int) -> Simulated:
        """One image. The noise is drawn on the CPU, so a seed gives the same on every device."""
        physics = self.draw([seed], seed, torch.device("cpu"))
        device, clean = clean.device, fitted(clean.cpu(), physics)
        y = measured(physics, clean, [seed], "crop")
        if not isinstance(y, Tensor) or (x0 := physics.A_adjoint(y)).shape != clean.shape:
            raise CostaError(f"{_misfit(clean, 'crop')}, and it must measure one tensor")
        if (factor := getattr(physics, "factor", None)) and y.shape[2] * factor == clean.shape[2]:
            x0 = interpolate(y, clean.shape[2:], mode="bicubic")
        elif y.shape == clean.shape and hasattr(physics, "filter"):
            x0 = y
        else:  # the multiple of the backprojection that fits y best
            x0 = x0 * (dot(x0, x0).sum() / physics.A(x0).abs().square().sum()).nan_to_num(1)
        noise = max(float(torch.as_tensor(noise_level(physics, y, clean)).max()), NOISE_FLOOR)
        physics = physics if device.type == "cpu" else deepcopy(physics).to(device)
        return Simulated(clean.to(device), physics, y.to(device), noise, x0.to(device))


def _joined(values: list[Any], device: torch.device) -> Any:
    return (
        torch.cat([torch.atleast_1d(each) for each in values]).to(device) if torch.is_tensor(values[0]) else values[0]
    )


def _misfit(clean: Tensor, setting: str) -> str:
    return f"the physics does not fit images shaped {tuple(clean.shape[1:])}: set {setting} to its size"


def fitted(clean: Tensor, physics: dinv.LinearPhysics) -> Tensor:
    """Pictures as the physics takes them, where it says how: their middle, and grey, colour or complex."""
    width = getattr(physics, "img_width", None)
    size = getattr(physics, "img_size", None) or getattr(physics, "imsize", None) or (width, width)
    if clean.ndim != 4 or not isinstance(size, Sequence) or len(size) > 3:
        return clean
    if isinstance(physics, dinv.MRI | dinv.MultiCoilMRI):
        clean = clean if clean.shape[1] == 2 else pad(clean.mean(1, keepdim=True), (0, 0, 0, 0, 0, 1))
    elif len(size) == 3 and {size[0], clean.shape[1]} == {1, 3}:
        clean = clean.mean(1, keepdim=True).repeat(1, size[0], 1, 1)
    for axis, length in zip((3, 2), size[::-1], strict=False):
        if length and length < clean.shape[axis]:
            clean = clean.narrow(axis, (clean.shape[axis] - length) // 2, length)
    return clean.contiguous()


def _sampled(physics: dinv.LinearPhysics, y: Tensor) -> Tensor | int:
    """Where a mask takes no sample, there is no noise either."""
    if not isinstance(physics, dinv.Inpainting | dinv.MRI | dinv.MultiCoilMRI):
        return 1
    return (physics.mask if physics.mask.ndim == y.ndim else physics.mask.unsqueeze(2)) != 0


def measured(physics: dinv.LinearPhysics, clean: Tensor, seeds: Sequence[int], setting: str) -> Measurements:
    """y, with noise that follows from the seeds. `setting` is what the user must change if the sizes differ.

    Gaussian noise follows from each image's own seed, so it does not depend on how a batch is shared among devices.
    """
    try:
        if type(physics.noise_model) is not dinv.GaussianNoise or not isinstance(y := physics.A(clean), Tensor):
            with seeded(seeds[0], clean.device):
                return physics(clean)
        generators = (torch.Generator().manual_seed(seed) for seed in seeds)
        white = torch.stack([torch.randn(y.shape[1:], generator=each, dtype=y.dtype) for each in generators])
        noise = column(physics.noise_model.sigma, y) * white.to(y.device)
        return y + noise * _sampled(physics, y)
    except MISFITS as error:
        raise CostaError(f"{_misfit(clean, setting)} ({first_line(error)})") from error


def noise_level(physics: dinv.LinearPhysics, y: Measurements, clean: Tensor | None, told: float | None = None) -> Any:
    """As `restore` takes it: that of a Gaussian model, or else the `told` one, what the truth shows, or "auto"."""
    if type(physics.noise_model) is dinv.GaussianNoise and isinstance(y, Tensor):
        return physics.noise_model.sigma.flatten()
    if told is not None or clean is None:
        return "auto" if told is None else told
    pairs = zip(parts_of(y), parts_of(physics.A(clean)), strict=True)
    levels = [(noisy - exact).abs().square().flatten(1).mean(1).sqrt() for noisy, exact in pairs]
    return levels[0] if isinstance(y, Tensor) else levels
