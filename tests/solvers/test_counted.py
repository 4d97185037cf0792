"""What holds for the restorer of photon-limited data by construction, whatever its network has learned."""

from collections import deque

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import conv3d

from costa.denoisers.counted.network import CountedConfig, CountedNetwork
from costa.operators.convolution.padded import LONGEST_MATRIX, WRAPPED, Canvas, smoothed
from costa.solvers.counted.counts import Counts, Detector
from costa.solvers.counted.rounds import restore_counts

seeds, lengths = st.integers(0, 2**31), st.integers(1, 12)


def spread(*size):
    taps = torch.rand(1, *size) ** 3 + 0.01
    return taps / taps.sum()


def counts_of(y, taps, weight=None, scale=1):
    detector = Detector(*torch.tensor([[0.0], [0.0], [4.0], [1.0]]))
    return Counts(y, torch.ones_like(y) if weight is None else weight, taps, detector, scale)


def wild_network(size=1.0):
    network = CountedNetwork(CountedConfig((4, 4), (3, 2))).requires_grad_(False)
    for unet in network.rounds:
        unet.tail.weight.normal_(0, size)
    return network


@given(seeds, lengths, lengths)
def test_smoothing_keeps_the_sum_and_is_its_own_adjoint(seed, height, width):
    torch.manual_seed(seed)
    a, b = torch.rand(2, 1, 2, height, width).double()
    long = smoothed(a.repeat(1, 1, 1, 1 + LONGEST_MATRIX))  # which takes the other way
    assert width < 4 or torch.allclose(long[..., : width - 3], smoothed(a)[..., : width - 3])
    assert smoothed(a).sum().item() == pytest.approx(a.sum().item())
    assert (smoothed(a) * b).sum().item() == pytest.approx((a * smoothed(b)).sum().item())


@given(seeds, st.sampled_from([1, 3]), st.sampled_from([1, 3, 5]), lengths, st.booleans())
def test_the_canvas_convolves_and_has_its_adjoint(seed, planes, side, width, circular):
    torch.manual_seed(seed)
    taps, x = spread(planes, side, 3).double(), torch.rand(1, 4, 7, width).double()
    blur = Canvas(taps, (4, 7, width), circular)
    a, b = torch.randn(2, 1, *blur.shape).double()
    assert (blur.forward(a) * b).sum().item() == pytest.approx((a * blur.adjoint(b)).sum().item())
    assert torch.allclose(blur.forward_inside(a), blur.crop(blur.forward(a)))
    assert torch.allclose(blur.adjoint_from_inside(x), blur.adjoint(blur.place(x)))
    if not circular:
        expected = conv3d(x[None], taps.flip(1, 2, 3)[None], padding=(planes // 2, side // 2, 1))[0]
        assert torch.allclose(blur.crop(blur.forward(blur.place(x))), expected, atol=3 * WRAPPED)


@pytest.mark.parametrize("name", ["forward", "adjoint", "sharpened"])
def test_the_filters_gradients_match_finite_differences(name):
    blur = Canvas(spread(1, 3, 3).double(), (1, 3, 4), circular=True)
    x = torch.rand(1, 1, 3, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: smoothed(getattr(blur, name)(x)), x)


@given(seeds, st.sampled_from([1, 5]), st.sampled_from([1, 2]), st.booleans())
def test_any_network_keeps_the_light_and_stays_above_the_lower_bound(seed, depth, scale, masked):
    torch.manual_seed(seed)
    y = torch.poisson(30.0 + 2000 * (torch.rand(1, depth, 14, 11) > 0.97))
    weight = (torch.rand_like(y) > 0.2 * masked).float()
    counts = counts_of(y, spread(min(depth, 3), 5, 5), weight, scale)
    x = restore_counts(wild_network(0.3), counts).x
    seen = counts.weight * counts.blur.forward(counts.outward(x))
    assert x.min() > 0 and seen.sum().item() == pytest.approx((weight * y).sum().item(), rel=1e-4)
    # The last step does nearly all of that, so little is left to be spread evenly.
    assert (counts.weight * counts.blur.forward(counts.unit * x)).sum() < 1.3 * (weight * y).sum()


@pytest.mark.parametrize("flux", [1e4, 3e7])
def test_a_far_star_changes_nothing(flux):
    taps, scene = spread(1, 5, 5), torch.full((1, 1, 24, 260), 50.0)
    scene[0, 0, 12, 60] += 600
    blur, noise = Canvas(taps, (1, 24, 260), circular=True), 7 * torch.randn(scene.shape)
    alone = blur.forward(scene) + noise
    scene[0, 0, 12, 190] += flux
    network = wild_network(0.02)
    near = [
        restore_counts(network, counts_of(y, taps)).x[0, 0, :24, 30:90] for y in (alone, blur.forward(scene) + noise)
    ]
    assert (near[0] - near[1]).abs().max() < 0.01 * near[0].max()


def test_the_iteration_finds_points_from_their_noiseless_blur():
    scene, taps = torch.zeros(1, 6, 16, 16), spread(3, 5, 5)
    scene[0, 2, 5, 6], scene[0, 3, 10, 9] = 5000, 2000
    counts = counts_of(Canvas(taps, (6, 16, 16), circular=True).forward(scene), taps)
    (x,) = deque(counts.iterated(counts.start, 60), maxlen=1)
    assert (counts.unit * counts.blur.crop(x) - scene).norm() < 0.03 * scene.norm()


def test_in_a_haze_what_the_background_lacks_goes_back_to_the_background_and_not_to_the_sources():
    taps, scene = torch.full((1, 5, 15, 15), 0.9 / 1125), torch.full((1, 8, 32, 32), 30.0)
    taps[0, 2, 7, 7] += 0.1
    scene[0, 1::3, 4::8, 4::8] = 20_000
    y, detector = Canvas(taps, (8, 32, 32), circular=True).forward(scene), Detector(*torch.tensor([[0.0, 0, 4, 1]]).T)
    counts = Counts(y, torch.ones_like(y), taps, detector, circular=True)
    x = counts.unit * counts.closed(counts.with_background((scene - 25) / counts.unit))
    assert x.median().item() == pytest.approx(30, abs=1) and x.max().item() == pytest.approx(20_000, rel=0.01)
    assert (counts.unit * counts.closed((scene - 25) / counts.unit)).max() > 21_000  # the factor alone
