import pytest
import torch
from deepinv import physics as dinv
from deepinv.physics.functional import bicubic_filter
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import convolve
from torch.nn.functional import pad

import costa
from costa.diagnosis.inspection import inspect
from costa.images.metrics import psnr
from costa.linalg import dot
from costa.measurement.from_physics import measurement_of
from costa.operators.adapter.dispatch import adapt
from costa.operators.convolution.operator import Convolution
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.kernel import Kernel
from costa.operators.kernels.resizing import resizing_kernel
from costa.restoration.blocks import solve_in_blocks
from costa.restoration.method import Method
from costa.restoration.solving.plug_and_play import PlugAndPlay

SCIPY_MODES = {"circular": "wrap", "reflect": "mirror", "replicate": "nearest", "constant": "constant"}
sizes = st.lists(st.integers(1, 5), min_size=2, max_size=3)


@given(st.integers(0, 2**31), sizes, st.integers(1, 3), st.sampled_from(sorted(SCIPY_MODES)))
def test_it_is_scipys_convolution_and_its_adjoint_is_exact_in_any_dimension(seed, size, scale, border):
    torch.manual_seed(seed)
    taps, samples = torch.rand(size).double(), tuple(torch.randint(5, 9, (len(size),)).tolist())
    blur = Convolution(Kernel.of(taps), samples, scale, border)
    x, y = torch.randn(2, 3, *blur.shape).double(), torch.randn(2, 3, *samples).double()
    expected = convolve(x[1, 2], taps, mode=SCIPY_MODES[border])[..., ::scale, ::scale]
    assert torch.allclose(blur.forward(x)[1, 2], torch.from_numpy(expected))
    assert torch.allclose(dot(blur.forward(x), y), dot(x, blur.adjoint(y)))


@given(sizes, st.integers(0, 9))
def test_a_frame_of_zeros_adds_no_reach(size, frame):
    assert Kernel.of(pad(torch.ones(size), [frame] * 2 * len(size))).reach == tuple(n // 2 for n in size)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_resizing_kernel_is_deepinvs_bicubic(scale):
    assert torch.allclose(resizing_kernel(scale), bicubic_filter(scale)[0, 0], atol=1e-6)


@pytest.mark.parametrize("padding", ["valid", "circular", "reflect", "replicate", "constant"])
@pytest.mark.parametrize("size", [(4, 5), (3, 4, 5)])
def test_deepinvs_blurs_become_ours_under_every_border(padding, size):
    physics, x = dinv.Blur(torch.rand(1, 1, *size), padding), torch.rand(1, 2, *[9] * len(size))
    ours = adapt(physics, y := physics.A(x))
    assert isinstance(ours, Convolution) and torch.allclose(ours.forward(x), y, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("padding", ["valid", "circular", "reflect"])
def test_blocks_give_what_the_whole_gives_under_every_border(photo, padding):
    x, physics = photo[:, :1].repeat(1, 1, 1, 3)[..., :32, :], dinv.Blur(load_kernel("disc:1.5")[None, None], padding)
    y = physics.A(x)
    m = inspect(measurement_of(y + 0.01 * torch.randn_like(y), physics, 0.01))[0]
    whole, parts = (solve_in_blocks(m, Method(x.device, block=pixels), PlugAndPlay()) for pixels in (10**6, 10))
    assert parts.details.blocks > 1 and parts.x.shape == x.shape
    # A block takes the scene beyond its edges as unknown, also where the whole image has a rule for it.
    x, whole, parts = (image[..., 4:-4, 4:-4] for image in (x, whole.x, parts.x))
    assert psnr(parts, x) > psnr(whole, x) - 0.1 and psnr(parts, whole) > 45


def test_a_volumes_filter_is_refused_where_deepinv_would_garble_it():
    physics = dinv.BlurFFT((1, 4, 8, 8), torch.rand(1, 1, 3, 3, 3))
    with pytest.raises(costa.CostaError, match="2-D only"):
        costa.restore(torch.rand(1, 1, 4, 8, 8), physics, 0.01)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: dinv.SequentialMRI(mask=(torch.rand(1, 2, 3, 8, 8) < 0.6).float()), (1, 2, 8, 8)),
        (lambda: dinv.CompressiveSpectralImaging((4, 8, 8)), (1, 4, 8, 8)),
    ],
    ids=["SequentialMRI", "CompressiveSpectralImaging"],
)
def test_the_true_adjoint_is_derived_where_deepinvs_is_not_one(make, shape):
    physics, x = make(), torch.randn(shape)
    y = torch.randn_like(physics.A(x))
    assert torch.allclose(dot(physics.A(x), y).flatten(), dot(x, adapt(physics, y).adjoint(y)).flatten(), atol=1e-4)
    assert costa.restore(physics.A(x.abs() / 3), physics, 0.01).x.shape == shape
