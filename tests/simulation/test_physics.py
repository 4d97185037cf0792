import deepinv
import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from costa.simulation.physics import scanners
from costa.simulation.physics.projector import Projector, views
from costa.simulation.physics.samplers import Sampler
from costa.training.problems.physics import SAMPLERS

seeds = st.integers(0, 2**31)


def is_adjoint(operator, x):
    y = torch.randn_like(operator.forward(x))
    return abs((operator.forward(x) * y).sum() - (x * operator.adjoint(y)).sum()) < 1e-4 * y.numel()


@given(seeds, st.sampled_from(list(SAMPLERS)))
def test_a_sampler_has_its_adjoint_and_its_resolvent(seed, name):
    x = torch.rand(2, 3, 16, 16)
    sampler = Sampler(**SAMPLERS[name](x[:1], np.random.default_rng(seed)))
    assert is_adjoint(sampler, x) and sampler.data_term(sampler.forward(x)).has_formula
    assert 0 < (sampler.gains > 0).float().mean() <= 1


@settings(max_examples=5)
@given(seeds)
def test_the_projector_has_its_adjoint_and_each_view_holds_all_the_light(seed):
    x, angles = torch.rand(2, 1, 20, 20), views(20, np.random.default_rng(seed))
    projector = Projector(angles, 20)
    sums = projector.forward(x).view(2, len(angles), -1).sum(2)
    assert is_adjoint(projector, x) and torch.allclose(sums, x.sum((1, 2, 3))[:, None], rtol=1e-4)


def test_the_projector_sees_what_deepinvs_sees(photo):
    x, theirs = photo[:, :1, :32, :32], deepinv.physics.Tomography(16, 32, normalize=False)
    ours, expected = Projector(torch.arange(16) * torch.pi / 16, 32), theirs.A_adjoint(theirs.A(x))
    assert (ours.adjoint(ours.forward(x)) - expected).norm() < 0.03 * expected.norm()


@given(seeds, st.integers(2, 6))
def test_a_scanner_samples_the_middle_of_k_space_and_keeps_the_magnitude(seed, coils):
    rng, x = np.random.default_rng(seed), torch.rand(1, 1, 48, 48)
    mask, maps = scanners.sampling(48, rng), scanners.coil_maps(48, coils, rng)
    assert mask[23:26, 23:26].all() and 0.05 < mask.float().mean() < 0.9
    assert torch.allclose(maps.abs().square().sum(1), torch.ones(())) and maps.shape[1] == coils
    assert torch.allclose(scanners.with_phase(x, rng).abs(), x)


@given(seeds)
def test_ringing_keeps_the_mean_and_weakens_no_frequency(seed):
    x = torch.rand(1, 1, 24, 24, dtype=torch.cdouble, generator=torch.Generator().manual_seed(seed))
    gain = torch.fft.fft2(scanners.ringing(x, np.random.default_rng(seed))) / torch.fft.fft2(x)
    assert gain.imag.abs().max() < 1e-6 and (gain.real > 1 - 1e-6).all()
    assert abs(gain[0, 0, 0, 0] - 1) < 1e-6


def test_the_phase_often_jumps_at_the_edge_of_a_tissue():
    x = torch.full((1, 1, 64, 64), 0.3)
    x[..., 32:] = 1
    images = torch.cat([scanners.with_phase(x, np.random.default_rng(seed)) for seed in range(100)])
    steps = (images[..., 2:] * images[..., :-2].conj()).angle().abs().mean(2)[:, 0]
    assert (steps[:, 30] > steps[:, 10] + 0.25).sum() >= 5
