"""What would go wrong on a GPU, found with none."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode

import costa
from costa.simulation.problem import Problem


@pytest.mark.slow
def test_fit_stabilize_and_restore_run_deterministically_on_a_second_device_and_seldom_wait(photos, tmp_path):
    script = Path(__file__).with_name("on_a_second_device.py")
    environment = os.environ | {"PYTHONPATH": str(script.parents[2])}
    output = subprocess.check_output([sys.executable, script, photos, tmp_path], text=True, env=environment)
    report = json.loads(output.splitlines()[-1])
    assert "mixes tensors" in report["stray"] and "deterministic" in report["take"]
    batches, tensors = report["pinned"]
    assert "memory location" in report["expanded"] and tensors > 3 * batches > 0
    for name, values in report["cpu"].items():
        assert report["simulated"][name] == pytest.approx(values, rel=5e-3, abs=2e-3), name
    assert all(waits <= most for waits, most in report["waits"].values()), report["waits"]
    assert report["waits"]["a blended iteration"][0] > 0 and "workspace" in report["eigenvalues"]
    error = "the loss is nan at step 3: lower the learning rates"
    assert report["spoiled"] == [[error, [2], True], [error, [], True]]


@pytest.mark.slow
def test_the_gpu_benchmark_dry_runs_and_says_so(real_data):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "COSTA_DATA": str(real_data)}
    command = [sys.executable, "-m", "benchmarks", "gpu"]
    output = subprocess.check_output(command, text=True, env=environment, cwd=Path(__file__).parents[2])
    heading, *rows = output.splitlines()
    assert heading.startswith("Dry run") and len(rows) > 10 and all(row.endswith("dry run") for row in rows)


class TF32(TorchFunctionMode):
    """Rounds the factors of a convolution to 10 bits whenever cuDNN would."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.conv2d, torch.conv_transpose2d) and torch.backends.cudnn.conv.fp32_precision == "tf32":
            args = *(((x.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32) for x in args[:2]), *args[2:]
        return function(*args, **(kwargs or {}))


def settings():
    backends = torch.backends
    return [each.fp32_precision for each in (backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul)]


@pytest.mark.filterwarnings("error:the anchor's fixed point")
@pytest.mark.parametrize("choice", ["default", "matmul", "off", "convolutions off"])
def test_the_fixed_point_is_found_without_tf32_and_the_users_choice_stays(photo, choice):
    denoiser, case = costa.load_denoiser("v1c"), Problem("gaussian:1.0").measure(photo[..., :26, :26], 0)
    denoiser.backend = "reference"
    exact = costa.Anchor(denoiser, case.physics, case.y, noise=0.02).fixed_point()
    try:
        torch.backends.cudnn.allow_tf32 = choice != "off"
        if choice == "matmul":
            torch.set_float32_matmul_precision("high")
        if choice == "convolutions off":
            torch.backends.cudnn.conv.fp32_precision = "ieee"
        before = settings(), torch.get_float32_matmul_precision()
        with TF32():
            p = costa.Anchor(denoiser, case.physics, case.y, noise=0.02).fixed_point(max_iterations=200)
            rounded = torch.conv2d(photo, torch.ones(1, 3, 1, 1))
        assert torch.equal(p, exact) and (settings(), torch.get_float32_matmul_precision()) == before
        assert torch.allclose(rounded[:, 0], photo.sum(1)) == choice.endswith("off")
    finally:
        torch.backends.cudnn.allow_tf32 = True
        torch.set_float32_matmul_precision("highest")
