"""The anchor's tuned path against the eager reference, on one thread."""

from collections.abc import Callable

import torch
from deepinv.models import DnCNN
from skimage import data

import costa
from benchmarks.measuring import Rows, best_times, seconds
from costa.linalg import norm
from costa.simulation.problem import Problem
from costa.simulation.simulated import Simulated
from costa.stabilizer.loop import iterate


def _both(name: str) -> list[torch.nn.Module]:
    fused, reference = costa.load_denoiser(name), costa.load_denoiser(name)
    reference.backend = "reference"
    return [fused, reference]


def _training_step(denoiser: torch.nn.Module, clean: torch.Tensor) -> Callable[[], None]:
    optimizer = torch.optim.Adam(denoiser.requires_grad_().parameters(), 1e-4)
    noisy = clean + 0.05 * torch.randn_like(clean)

    def step() -> None:
        optimizer.zero_grad()
        (denoiser(noisy, 0.05) - clean).square().mean().backward()
        optimizer.step()

    return step


def _overhead(m: Simulated) -> float:
    """The black box's own time is taken out call by call: its jitter is larger than the whole overhead."""
    network, anchor = (
        DnCNN(pretrained=None).eval(),
        costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=0.02),
    )
    p, inside = anchor.fixed_point(), []

    def black_box(x: torch.Tensor) -> torch.Tensor:
        inside.append(seconds(lambda: network(x - m.data.gradient(x))))
        return 2 * x - p  # always expansive, so every step is blended

    runs = []
    total = seconds(lambda: runs.append(iterate(black_box, m.x0, 10, p=p, anchor=anchor)))
    assert (runs[0].theta > 0).all()
    return 100 * (total - sum(inside)) / sum(inside)


def _time_to_p(name: str, m: Simulated) -> float:
    """Ours includes building the anchor, and certifies its error; plain iteration is told when it has arrived."""
    fused, reference = _both(name)
    exact = costa.Anchor(fused, m.physics, m.y, noise=0.02).fixed_point(3e-5)
    ours = best_times(lambda: costa.Anchor(fused, m.physics, m.y, noise=0.02).fixed_point(1e-4), rounds=3)[0]
    slow = costa.Anchor(reference, m.physics, m.y, noise=0.02)

    def plain() -> None:
        x = m.x0
        while norm(x - exact) > 1e-4 * norm(exact):
            x = slow(x)

    return seconds(plain) / ours


def measure() -> Rows:
    torch.set_num_threads(1)
    photo = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None].contiguous() / 255
    x, (fused, reference) = photo[..., :256, 128:384].contiguous(), _both("v1c")
    fast, slow = best_times(lambda: fused(x, 0.05), lambda: reference(x, 0.05), rounds=15)
    yield "V1C forward at 256², times faster", slow / fast, "≥ 10, aim 25"
    large = x.repeat(1, 1, 10, 10)
    big, small = best_times(lambda: fused(large, 0.05), lambda: [fused(x, 0.05) for _ in range(100)], rounds=3)
    yield "Time per pixel, 2560² over 256²", big / small, "≤ 1.5, aim 1.1"
    patches = photo.unfold(2, 128, 128).unfold(3, 128, 128)[0].flatten(1, 2).transpose(0, 1).contiguous()
    fast, slow = best_times(*(_training_step(denoiser, patches) for denoiser in _both("v1c")), rounds=3)
    yield "V1C training step at 16×128², times faster", slow / fast, "≥ 4, aim 8"
    m = Problem("gaussian:1.6").measure(x, 0)
    yield "Stabilized over vanilla with DnCNN at 256², % more time", _overhead(m), "≤ 5, aim 2"
    for name in ("v1c", "anchor"):
        yield f"Time to p of {name} at 1e-4, times faster", _time_to_p(name, m), "≥ 20, aim 50"
