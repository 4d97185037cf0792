import numpy as np
import pytest
import torch
from deepinv.physics import MRI, Blur, BlurFFT, Downsampling, Inpainting
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.ndimage import convolve
from torch.nn.functional import pad

from costa import CostaError
from costa.linalg import dot, norm
from costa.measurement.white_noise import image_noise
from costa.operators.adapter.dispatch import data_term
from costa.operators.adapter.physics import DeepinvOperator
from costa.operators.convolution.border_strips import toeplitz_inverse
from costa.operators.convolution.canvas import SLACK, CroppedData, canvas_row
from costa.operators.convolution.circular import FourierData, first_row
from costa.operators.kernels.generated import load_kernel, random_kernel
from costa.simulation.problem import Problem

seeds = st.integers(0, 2**31)
PHYSICS = {
    "fft": lambda k: BlurFFT((3, 12, 18), k),
    "circular": lambda k: Blur(k, padding="circular"),
    "valid": lambda k: Blur(k, padding="valid"),
    "sr2": lambda k: Downsampling((3, 12, 18), k, 2),
    "sr3": lambda k: Downsampling((3, 12, 18), k, 3),
    "sr4-indivisible": lambda k: Downsampling((3, 12, 18), k, 4),
    "inpainting": lambda k: Inpainting((3, 12, 18), 0.5),
    "mri": lambda k: MRI((torch.rand(1, 1, 12, 18) < 0.4).float().expand(1, 2, -1, -1)),
}


@pytest.mark.parametrize("name", PHYSICS)
@pytest.mark.parametrize("size", [4, 5])
def test_the_prox_is_optimal_for_the_physics_own_operator(name, size):
    torch.manual_seed(size)
    kernel = torch.rand(1, 1, size, size + 2)
    physics = PHYSICS[name](kernel / kernel.sum())
    x, v = torch.rand(2, 2, 2 if name == "mri" else 3, 12, 18)
    y, rho = physics.A(x), torch.tensor([3.0, 20.0]).view(2, 1, 1, 1)
    data = data_term(physics, y)
    assert isinstance(data, FourierData) == (name in ("fft", "circular", "sr2", "sr3"))
    for weight in (rho, 7.0):
        z = data.proximal(weight)(v)
        assert (z - v + weight * physics.A_adjoint(physics.A(z) - y)).abs().max() < 1e-4


@given(seeds, st.integers(1, 4), st.integers(1, 6), st.booleans())
def test_adjoints_are_exact(seed, scale, size, cropped):
    torch.manual_seed(seed)
    kernel, y = torch.rand(1, 1, size, size + 1).double(), torch.randn(2, 3, 5, 7).double()
    circular = FourierData(first_row(kernel, 5 * scale, 7 * scale), scale, y)
    data = CroppedData.around(kernel, scale, y, torch.tensor([0.02])) if cropped else circular
    x = torch.randn_like(data.backprojection)
    assert torch.allclose(dot(data.forward(x), y), dot(x, data.adjoint(y)))


@pytest.mark.parametrize("shape", [(3, 5), (4, 2)])
@pytest.mark.parametrize("scale", [1, 2])
def test_a_kernel_is_convolved_about_half_its_size_and_sampled_from_zero(tmp_path, shape, scale):
    kernel, x = np.random.default_rng(0).random(shape), torch.rand(1, 1, 10, 12)
    np.save(tmp_path / "k.npy", kernel)
    expected = convolve(x[0, 0].numpy(), kernel / kernel.sum(), mode="wrap")[::scale, ::scale]
    y = Problem(str(tmp_path / "k.npy"), scale, noise=0).measure(x, 0).y
    direct = FourierData(first_row(load_kernel(str(tmp_path / "k.npy"))[None, None], 10, 12), scale, y).forward(x)
    assert np.allclose(y[0, 0], expected, atol=1e-5) and np.allclose(direct[0, 0], expected, atol=1e-5)


@pytest.mark.parametrize("scale", [1, 2])
def test_closed_forms_match_the_general_estimates(photo, scale):
    m = Problem("gaussian:1.2", scale).measure(photo[..., :48, :48], 0)
    general, weight = DeepinvOperator(m.physics, m.y).data_term(m.y), torch.tensor([12.0])
    assert torch.allclose(m.data.lipschitz, general.lipschitz, rtol=0.02)
    # Lanczos's few nodes cannot resolve the lowest level, and err upwards there.
    assert torch.allclose(m.data.coverage[:, :3], general.coverage[:, :3], rtol=0.1)
    assert 0.9 < general.coverage[0, 3] / m.data.coverage[0, 3] < 1.3
    assert torch.allclose(m.data.smooth_estimate(weight), general.smooth_estimate(weight), atol=1e-3)


@pytest.mark.parametrize("kernel", ["motion:1", "gaussian:1.6", "disc:9"])
@pytest.mark.parametrize(("scale", "rho", "error"), [(1, 10.0, 0.01), (3, 10.0, 0.01), (1, 1000.0, 0.02)])
def test_the_prox_with_real_borders_is_optimal(photo, kernel, scale, rho, error):
    data = CroppedData.around(load_kernel(kernel)[None, None], scale, photo[..., :20, :31], torch.tensor([0.02]))
    v = torch.rand_like(data.backprojection)
    z = data.proximal(rho)(v)
    assert norm(z - v + rho * data.gradient(z)) < error * norm(z - v)


@given(seeds, st.integers(1, 4), st.tuples(*[st.integers(0, 30)] * 4))
def test_the_canvas_has_room_for_the_taps_and_none_for_their_frame(seed, scale, zeros):
    generator = torch.Generator().manual_seed(seed)
    kernel = pad(torch.rand(1, 1, 5, 8, generator=generator) + 0.1, zeros)
    y = torch.zeros(1, 1, *torch.randint(8, 90, (2,), generator=generator).tolist())
    row = canvas_row(kernel, scale, y)
    assert canvas_row(pad(kernel, (20,) * 4), scale, y).shape == row.shape
    seen = pad(torch.ones_like(y), (0, row.shape[3] // scale - y.shape[3], 0, row.shape[2] // scale - y.shape[2]))
    reached = FourierData(row, scale, seen).adjoint(seen)[0, 0] > 1e-2
    assert all((~reached.any(dim)).sum() >= SLACK for dim in (0, 1))


@given(seeds, st.integers(1, 40))
def test_the_toeplitz_inverse_undoes_its_matrix(seed, size):
    rng = np.random.default_rng(seed)
    column, v = np.fft.ifft(10 ** rng.uniform(-3, 3, 64))[:size], rng.normal(size=size) + 1j * rng.normal(size=size)
    solved = toeplitz_inverse(torch.from_numpy(column))(torch.from_numpy(toeplitz(column) @ v))
    assert np.allclose(solved, v, atol=1e-6)


@given(seeds, st.integers(1, 4))
def test_generated_kernels_are_blurs_fixed_by_their_seed(seed, scale):
    kernel, again = (random_kernel(np.random.default_rng(seed), scale) for _ in range(2))
    assert torch.equal(kernel, again) and kernel.min() >= 0 and kernel.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("spec", ["gaussian", "gaussian:0", "gaussian:nan", "gaussian:1,", "motion:-1", "disc:1e9"])
def test_a_malformed_kernel_name_is_refused(spec):
    with pytest.raises(CostaError, match="needs"):
        load_kernel(spec)


@pytest.mark.parametrize("noise", [0.005, 0.02, 0.05])
@pytest.mark.parametrize("colours", [1, 3])
def test_the_noise_estimate_is_near_the_truth(photo, noise, colours):
    y = Problem("motion:2", noise=noise).measure(photo[:, :colours], 0).y
    assert image_noise(y).item() == pytest.approx(noise, rel=0.15)


def test_decimation_takes_an_image_in_channels_last():
    x = torch.rand(1, 3, 8, 8)
    data = FourierData(torch.rand(1, 1, 8, 8), 2, x[..., ::2, ::2])
    assert torch.allclose(data.forward(x.contiguous(memory_format=torch.channels_last)), data.forward(x))
