import numpy as np
import pytest

from costa.operators.kernels.generated import load_kernel
from costa.simulation import faults
from costa.simulation.photographs import circular_blur


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def shoot(rng):
    """From a scene (1, C, H, W): a blurred and noisy y (C, H − 24, W − 24) with real borders, and its kernel."""

    def blurred(x, spec="gaussian:1.6", noise=0.005):
        y = circular_blur(kernel := load_kernel(spec), 1, x).y[..., 12:-12, 12:-12]
        return (y + noise * faults.white(y, rng))[0], kernel

    return blurred


@pytest.fixture(scope="session")
def coffee():
    import torch
    from skimage import data

    return torch.from_numpy(data.coffee()[100:240, 180:320]).permute(2, 0, 1)[None].contiguous() / 255
