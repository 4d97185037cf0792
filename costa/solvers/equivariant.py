"""Equivariant PnP (Terris et al. 2024). deepinv's wrapper corrupts non-square images."""

import random

import torch
from torch import Tensor

from costa.solvers.operators import Denoise


def equivariant(denoiser: Denoise, seed: int | list[int]) -> Denoise:
    """The denoiser, seen through one of the eight rotations and flips, drawn anew at each call.

    With a seed for each, square images take their own turns.
    """
    rngs = [random.Random(each) for each in ([seed] if isinstance(seed, int) else seed)]

    def denoise(x: Tensor, sigma: float | Tensor) -> Tensor:
        moves = [(rng.randrange(4), rng.choice([(), (3,)])) for rng in rngs]
        parts = zip(x.chunk(len(moves)), moves, strict=True)
        moved = torch.cat([part.flip(mirror).rot90(turns, (2, 3)) for part, (turns, mirror) in parts])
        parts = zip(denoiser(moved, sigma).chunk(len(moves)), moves, strict=True)
        return torch.cat([part.rot90(-turns, (2, 3)).flip(mirror) for part, (turns, mirror) in parts])

    return denoise
