"""Print on paper. Letters are too thin for a cartoon and too regular for the spectrum, but they have only two tones."""

import torch
from torch import Tensor
from torch.fft import rfft2

from costa.blind import taps
from costa.blind.scene import Scene, gradients, power

# Each pass cuts the kernel back to this share of its peak, or the ghosts of neighbouring letters would stay in it.
ROUNDS, CUTS = 9, (0.04, 0.3, 0.3, 0.5, 0.3)
# The coupling between the picture and its two tones, from the first step to the last.
COUPLINGS = (0.003, 0.01, 0.03, 0.1, 0.3)
# What is fainter than this share of the ink's depth is paper.
FAINTEST_INK = 0.25
# In pixels: how far the light on the paper is even, and the width of the thickest stroke.
EVEN_LIGHT, STROKE = 16, 6
# Shares of the edges' energy, for the penalties on the kernel.
RIDGE, SPARSITY = 0.005, 0.02
# Ink covers no more than this of a page, nor this of its own surroundings.
MOST_INK, MOST_CROWDED = 0.4, 0.45
# Blurred print must leave no more than this of what sharp print leaves unexplained. The second figure is enough.
MOST_RESIDUAL, SMALL_RESIDUAL = 0.45, 0.2


class _Page:
    """The scene as dark ink on paper. With a sign of −1, it is light ink on a dark background."""

    def __init__(self, scene: Scene, sign: int) -> None:
        self.scene, self.y, self.seen = scene, sign * scene.y, scene.seen > 0

    def _smoothed(self, x: Tensor, width: float) -> Tensor:
        scene = self.scene
        return scene.image((-2 * (torch.pi * width) ** 2 * (scene.down**2 + scene.right**2)).exp() * rfft2(x))

    def _two_tones(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x, with all that is not clearly ink made paper; and where the ink is."""
        values = x[self.seen][:: 1 + x.numel() // 20_000]
        darkest, paper = values.quantile(values.new_tensor([0.01, 0.75]))
        light = paper.expand_as(x)
        for _ in range(2):
            ink = x <= light - FAINTEST_INK * (paper - darkest)
            weight = 1.001 - ink.to(x)
            light = self._smoothed(weight * x, EVEN_LIGHT) / self._smoothed(weight, EVEN_LIGHT)
        return torch.where(ink, x, light), ink

    def sharp(self, kernel: Tensor) -> tuple[Tensor, Tensor]:
        scene, blur, x = self.scene, self.scene.transfer(kernel), self.y
        for coupling in COUPLINGS:
            spectrum = rfft2(x)
            # Beyond the borders, y is whatever the last estimate gives.
            completed = rfft2(torch.lerp(scene.image(blur * spectrum), self.y, scene.seen))
            x, ink = self._two_tones(
                scene.image((blur.conj() * completed + coupling * spectrum) / (power(blur) + coupling))
            )
        return x, ink

    def cover(self, kernel: Tensor) -> tuple[float, float]:
        """The share of ink in the page, and around the ink."""
        ink = self.sharp(kernel)[1] & self.seen
        return ink[self.seen].float().mean().item(), self._smoothed(ink.to(self.y), STROKE)[ink].mean().item()

    def residual(self, kernel: Tensor) -> Tensor:
        return (self.y - self.scene.image(self.scene.transfer(kernel) * rfft2(self.sharp(kernel)[0])))[self.seen].var()

    def refined(self, kernel: Tensor, largest: int) -> Tensor:
        """Alternate between the sharp print and the kernel that best blurs its edges into y."""
        scene, slopes = self.scene, gradients(self.y)
        slopes_seen = torch.stack([scene.seen * scene.seen.roll(-1, dim) for dim in (2, 3)])
        for _ in range(ROUNDS):
            kernel = taps.normalized(taps.resized(kernel, min(taps.extent(kernel) + 4, largest)))
            edges, soft = gradients(self.sharp(kernel)[0]), taps.smoothed(kernel)
            energy, spectrum = edges.square().sum(), rfft2(edges)
            completed = torch.lerp(scene.image(spectrum * scene.transfer(kernel)), slopes, slopes_seen)
            kernel = scene.solve_kernel(
                power(spectrum).sum((0, 1, 2)) + RIDGE * energy,
                (spectrum.conj() * rfft2(completed)).sum((0, 1, 2)),
                SPARSITY * energy * soft.max() / (1 + 10 * soft / soft.max()),
                kernel,
            )
            kernel = taps.roughly_centred(taps.pruned(kernel, 0.04, 0.02))
        kernel = taps.centred(kernel)
        return taps.normalized(taps.resized(kernel, min(taps.extent(kernel), largest)))

    def best_kernel(self, kernel: Tensor, largest: int) -> Tensor | None:
        best, least, unblurred = None, MOST_RESIDUAL, self.residual(kernel.new_ones(1, 1))
        for cut in CUTS:
            kernel = self.refined(taps.pruned(kernel, cut, cut / 3), largest)
            if (residual := (self.residual(kernel) / unblurred).item()) < least:
                best, least = kernel, residual
            if least < SMALL_RESIDUAL:
                break
        return best


def kernel_of_print(scene: Scene, rough: Tensor, largest: int) -> Tensor | None:
    """A better kernel than `rough`, if the scene is blurred print: thin strokes on an even background."""
    for page in (_Page(scene, 1), _Page(scene, -1)):
        share, crowded = page.cover(rough)
        if share <= MOST_INK and crowded <= MOST_CROWDED:
            return page.best_kernel(rough, largest)
    return None
