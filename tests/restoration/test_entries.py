"""The command and Python are two entries to one pipeline."""

import json
import warnings

import numpy as np
import pytest
import torch
from deepinv.physics import Blur, BlurFFT, Denoising, Inpainting
from skimage import data

import costa
from costa.images.metrics import psnr
from costa.operators.kernels.generated import load_kernel
from costa.simulation import faults

KERNEL = load_kernel("gaussian:1.3")[None, None]
REFLECTED = Blur(KERNEL, padding="reflect")


@pytest.fixture(scope="module")
def scene():
    return torch.from_numpy(data.coffee()[140:204, 300:364]).permute(2, 0, 1)[None].contiguous() / 255


def shot(x, physics=REFLECTED, noise=0.01):
    return physics.A(x) + noise * faults.white(x, np.random.default_rng(0))


def with_hot_pixel(y):
    y = y.clone()
    y[..., 20, 31] = 40
    return y


@pytest.fixture
def command(cli, tmp_path):
    def restored(y, *flags):
        np.save(tmp_path / "y.npy", y[0].permute(1, 2, 0).numpy())
        arguments = tmp_path / "y.npy", "-o", tmp_path / "x.npy", "--overwrite", "--kernel", "gaussian:1.3", "--json"
        record = json.loads(cli("restore", *arguments, *flags)[1])
        return torch.from_numpy(np.load(tmp_path / "x.npy")).permute(2, 0, 1)[None], record

    return restored


def test_both_give_the_same_pixels_level_and_lines(scene, command):
    physics = BlurFFT(scene.shape[1:], KERNEL)
    y = shot(0.1 + 0.8 * scene, physics)
    y[..., 5:9, 5:9] = torch.nan
    (x, record), result = command(y, "--boundary", "circular"), costa.restore(y, physics)
    assert (x - result.x).nan_to_num().abs().max() < 1e-3
    assert record["noise"] == pytest.approx(result.noise.item(), rel=0.01)
    assert record["notes"] == result.notes != [] and record["warnings"] == result.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "undo"),
    [
        (lambda y: faults.compressed(y, "JPEG", 80), torch.clone),
        (with_hot_pixel, torch.clone),
        (lambda y: 0.6 + 0.01 * y, lambda x: (x - 0.6) / 0.01),
    ],
    ids=["jpeg", "hot pixel", "narrow range"],
)
def test_python_has_the_commands_safeguards_under_other_borders(scene, command, spoil, undo):
    y = spoil(shot(scene))
    ours, commands = (psnr(undo(x), scene) for x in (costa.restore(y, REFLECTED).x, command(y)[0]))
    assert ours > commands - 0.3 and ours > psnr(shot(scene), scene) + 1.5


def test_python_issues_the_warnings_that_it_returns(scene):
    with pytest.warns(UserWarning, match="amplifies") as issued:
        result = costa.restore(shot(scene, noise=0.03), REFLECTED, 0.001)
    assert [str(each.message) for each in issued] == result.warnings and issued[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert not costa.restore(shot(scene), REFLECTED).warnings


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("whole_physics", [False, True])
@pytest.mark.parametrize("make", [lambda: Blur(KERNEL, "circular"), lambda: Inpainting((3, 32, 32), 0.7)])
def test_any_precision_comes_back_as_it_came(scene, dtype, whole_physics, make):
    x, physics = scene[..., :32, :32], make()
    y = shot(x, physics)
    expected = psnr(costa.restore(y, physics, 0.01).x, x)
    result = costa.restore(y.to(dtype), physics.to(dtype) if whole_physics else physics, 0.01)
    assert result.x.dtype == result.p.dtype == dtype and psnr(result.x.float(), x) > expected - 0.3


@pytest.mark.slow
def test_the_default_dtype_may_be_float64(scene):
    expected = psnr(costa.restore(y := shot(scene), REFLECTED).x, scene)
    torch.set_default_dtype(torch.float64)
    try:
        costa.restoration.method.shipped.cache_clear()
        results = [costa.restore(y.double(), Blur(KERNEL.double(), "reflect")), costa.restore(y, REFLECTED)]
    finally:
        torch.set_default_dtype(torch.float32)
        costa.restoration.method.shipped.cache_clear()
    assert all(psnr(result.x.float(), scene) > expected - 0.1 for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["python", "command"])
def test_float64_on_a_huge_offset_keeps_its_detail(scene, command, entry):
    y = 1e9 + shot(scene).double()
    x = command(y)[0] if entry == "command" else costa.restore(y, Blur(KERNEL.double(), "reflect")).x
    assert psnr((x - 1e9).float(), scene) > psnr(shot(scene), scene) + 2.5


def test_a_flat_picture_loses_the_junk_under_its_mask():
    y, measured = torch.full((1, 1, 24, 24), 0.4), torch.rand(24, 24) < 0.8
    assert torch.equal(costa.restore(y.where(measured, 7), Blur(KERNEL, "circular"), mask=measured).x, y)


def test_a_flat_channel_and_one_of_nan_leave_the_third_to_be_restored(scene, command):
    y = torch.cat([shot(scene[:, :1]), torch.full((1, 1, 64, 64), 0.3), torch.full((1, 1, 64, 64), torch.nan)], 1)
    x = command(y)[0]
    assert psnr(x[:, :1], scene[:, :1]) > psnr(y[:, :1], scene[:, :1]) + 2
    assert torch.allclose(x[:, 1:], y[:, 1:], equal_nan=True)


def test_denoising_finds_its_level(scene):
    y = shot(scene, Denoising(), 0.05)
    automatic, given = (psnr(costa.restore(y, Denoising(), level).x, scene) for level in ("auto", 0.05))
    assert automatic > given - 0.2 > psnr(y, scene) + 5


@pytest.mark.slow
def test_an_anchor_of_ones_own_gives_p(scene, command):
    y = shot(scene)
    own, default = costa.restore(y, REFLECTED, 0.01, anchor="v1c"), costa.restore(y, REFLECTED, 0.01)
    assert psnr(default.p, scene) > psnr(own.p, scene) + 0.1 > psnr(y, scene) + 1
    assert command(y, "--noise", "0.01", "--anchor", "v1c")[1]["settings"]["anchor_rho"] == pytest.approx(
        own.settings["anchor_rho"], rel=0.01
    )


def test_a_kernel_with_nan_is_named(scene):
    with pytest.raises(costa.CostaError, match="kernel holds NaN"):
        costa.restore(scene, Blur(KERNEL * torch.nan, "circular"))
