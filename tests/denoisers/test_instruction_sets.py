import os
import platform
import subprocess
import sys

import pytest

AGREEMENT = """
import torch
from costa.denoisers.fast import convolution, simd
from costa.denoisers.contractive.model import ContractiveDenoiser

torch.manual_seed(0)
denoiser, x, results = ContractiveDenoiser(), torch.rand(2, 3, 37, 21), []
for denoiser.backend in ("auto", "reference"):
    out = denoiser(x, 0.05)
    results.append([out, *torch.autograd.grad(out.square().mean(), denoiser.parameters())])
weight = (torch.randn(70, 3, 3, 3) / 50).requires_grad_()
for result, out in zip(results, (convolution.conv3x3(x, weight), torch.conv2d(x, weight, padding=1))):
    result += [out, *torch.autograd.grad(out.square().mean(), weight)]
print(simd.WIDTH, max((a - b).abs().max().item() for a, b in zip(*results)))
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the narrow kernel is the native one here")
@pytest.mark.slow
def test_the_narrow_kernel_of_avx2_and_arm_equals_the_reference(tmp_path):
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma", "NUMBA_CACHE_DIR": str(tmp_path)}
    width, error = subprocess.check_output([sys.executable, "-c", AGREEMENT], env=os.environ | avx2, text=True).split()
    assert width == "16" and float(error) < 1e-5
