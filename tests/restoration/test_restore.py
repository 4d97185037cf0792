import math

import pytest
import torch
from deepinv.physics import Blur

import costa
from costa.images.metrics import psnr
from costa.linalg import norm
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.restoration.blocks import solve_in_blocks, spans
from costa.restoration.method import Method
from costa.restoration.solving.plug_and_play import PlugAndPlay
from costa.simulation.problem import Problem


@pytest.fixture(scope="module")
def m(photo):
    return Problem("motion:1").measure(photo[..., 16:80, 16:80], 0)


def test_the_default_result_beats_the_anchor_within_its_bound(m):
    result = costa.restore(m.y, m.physics, noise=0.02)
    assert psnr(result.x, m.clean) > psnr(result.p, m.clean) + 0.2
    assert norm(result.x - result.p) <= result.bound and result.black_box_share == 1


@pytest.mark.parametrize("options", [{}, {"operator": lambda x: x}, {"denoiser": lambda x, _: x}])
def test_p_is_the_fixed_point_whatever_follows_it(photo, options):
    m = Problem("motion:3").measure(photo[..., 24:88, 28:92], 0)
    p = costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise).fixed_point()
    assert norm(costa.restore(m.y, m.physics, m.noise, **options).p - p) < 0.1 * norm(p - m.clean)


@pytest.mark.filterwarnings("ignore:the operator gave NaN")
@pytest.mark.parametrize(
    "operator",
    [lambda x: x * math.nan, lambda x: 1e20 * x, torch.rand_like, torch.zeros_like, lambda x: x, lambda x: x.mul_(1.1)],
)
def test_a_useless_black_box_does_not_spoil_the_result(m, operator):
    torch.manual_seed(0)
    result = costa.restore(m.y, m.physics, noise=0.02, operator=operator)
    assert psnr(result.x, m.clean) > psnr(result.p, m.clean) - 0.1 and result.iterations < 200
    assert norm(result.x - result.p) <= result.bound * (1 + 1e-5)
    assert norm(result.x - result.p) < 0.3 * norm(costa.restore(m.y, m.physics, noise=0.02).x - result.p)


def test_a_good_black_box_keeps_its_gain(m):
    default = costa.restore(m.y, m.physics, noise=0.02)
    better = torch.lerp(default.x, m.clean, 0.1)
    result = costa.restore(m.y, m.physics, noise=0.02, operator=lambda x: better)
    assert psnr(result.x, m.clean) > psnr(better, m.clean) - 0.1 and result.black_box_share > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["schedule", "pgd", "hqs", "admm", "red", "ihqs"])
def test_every_solver_has_defaults_that_improve_on_p(m, solver):
    compact = costa.load_denoiser("compact")
    result = costa.restore(
        m.y, m.physics, 0.02, denoiser=lambda x, sigma: compact(x, sigma), solver=solver, iterations=10
    )
    assert result.iterations == 10 and psnr(result.x, m.clean) > psnr(result.p, m.clean)


def test_a_valid_convolution_is_restored_without_ringing(photo):
    physics = Blur(load_kernel("gaussian:1.6")[None, None, 7:-7, 7:-7])
    y = physics.A(photo)
    x = costa.restore(y, physics, noise=0.002).x
    assert psnr(x[..., 5:-5, 5:-5], photo[..., 5:-5, 5:-5]) > psnr(y, photo[..., 5:-5, 5:-5]) + 3


def test_mri_beats_zero_filling(photo):
    m = Problem(acceleration=4, noise=0.005).measure(photo, 0)
    assert psnr(costa.restore(m.y, m.physics, 0.005).x, m.clean) > psnr(m.x0, m.clean) + 2


@pytest.mark.parametrize(
    ("length", "scale", "circular"), [(500, 1, False), (333, 3, True), (101, 2, False), (40, 1, True)]
)
def test_tile_weights_sum_to_one(length, scale, circular):
    total = torch.zeros(scale * (length + 40))
    for span in spans(length, 100, 15, scale, circular):
        total[scale * (span.start + 20) : scale * (span.stop + 20)] += span.weight
    assert torch.allclose(total[scale * 20 : -scale * 20], torch.tensor(1.0)) and total.sum() == pytest.approx(
        scale * length
    )


@pytest.mark.slow
@pytest.mark.parametrize("circular", [False, True])
def test_tiles_leave_no_seam(photo, circular):
    kernel = load_kernel("gaussian:1")[9:-9, 9:-9]
    y = Problem("gaussian:1").measure(torch.cat([photo, photo.flip(3), photo], 3)[..., :64, :], 0).y
    blur = Convolution(Kernel.of(kernel), y.shape[2:], border="circular" if circular else "open")
    measurement = Measurement(y, blur, NoiseModel(torch.tensor([0.02])))
    whole, tiled = (solve_in_blocks(measurement, Method(y.device, block=side**2), PlugAndPlay()) for side in (999, 64))
    by_column = (whole.x - tiled.x)[..., 20:-20, :].square().mean((0, 1, 2)).sqrt()
    assert tiled.details.blocks > 1 and by_column[110:180].max() < 1.5 / 255
