"""The Winograd kernels against PyTorch's own convolutions, in the default restorer's network."""

from unittest.mock import patch

import torch

from benchmarks.measuring import Rows, best_times
from costa.denoisers.loading import load_own


def measure() -> Rows:
    network = load_own("compact").requires_grad_()

    @torch.no_grad()
    def denoise() -> None:
        network(torch.rand(1, 3, 512, 512), 0.05)

    def train() -> None:
        network(torch.rand(8, 3, 96, 96), 0.05).square().mean().backward()

    for name, work in (("A call at 512²", denoise), ("Forward and backward at 8×96²", train)):
        # No image has so many pixels, so every convolution is PyTorch's.
        plain = patch("costa.denoisers.fast.eligibility.LEAST_PIXELS", torch.inf)(work)
        fast_seconds, plain_seconds = best_times(work, plain)
        yield f"{name}: speed over that of PyTorch's convolutions", plain_seconds / fast_seconds, "≥ 1"
