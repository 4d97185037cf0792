import numpy as np
import pytest
import torch

from costa.errors import CostaError
from costa.operators.kernels.corrections import correct
from costa.operators.kernels.framing import shift_warning, without_margin
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.resampling import resampled
from costa.operators.kernels.resizing import centred


def moments(taps):
    """The centre from size // 2, and the variance, along each axis."""
    places = [grid - size // 2 for grid, size in zip(np.indices(taps.shape), taps.shape, strict=True)]
    centres = np.array([(taps * place).sum() for place in places])
    return centres, np.array([(taps * place**2).sum() for place in places]) - centres**2


def cone():
    z, y, x = np.indices((15, 33, 33)) - np.array([7, 16, 16])[:, None, None, None]
    variance = 1.5 + 0.6 * z**2 * (1 + 0.3 * (z > 0))
    taps = np.exp(-(y**2 + x**2) / (2 * variance)) / variance
    return taps / taps.sum()


@pytest.mark.parametrize("stds", [(1, 2.5), (3, 1, 1.5)])
def test_a_gaussian_has_the_width_of_each_axis(stds):
    centres, variances = moments(load_kernel("gaussian:" + ",".join(map(str, stds))).numpy())
    np.testing.assert_allclose([centres, variances**0.5], [[0] * len(stds), stds], atol=0.01)


@pytest.mark.parametrize("beta", [1.5, 4.765])
def test_a_moffat_is_at_half_height_at_half_its_width(beta):
    taps = load_kernel(f"moffat:6,{beta}")
    assert taps[len(taps) // 2, len(taps) // 2 + 3] == pytest.approx(taps.max() / 2)


@pytest.mark.parametrize(
    "spec", ["gaussian:1,2,3,4", "gaussian:1,", "gaussian:1,0", "moffat:3", "moffat:3,1", "disc:1,2"]
)
def test_a_malformed_formula_is_refused_with_an_example(spec):
    with pytest.raises(CostaError, match="as in"):
        load_kernel(spec)


@pytest.mark.parametrize(("size", "origin"), [(61, 30), (60, 30), (60, 29.5)])
@pytest.mark.parametrize(("pixel", "scale"), [(4, 1), (2.7, 1), (4, 2), (0.6, 1)])
def test_resampling_keeps_the_centre_and_adds_only_the_pixels_own_width(size, origin, pixel, scale):
    line = np.exp(-((np.arange(size) - origin) ** 2) / (2 * 5**2))
    centres, variances = moments(resampled(np.outer(line, line), (pixel, pixel), scale))
    np.testing.assert_allclose(centres, 0, atol=1e-3)
    np.testing.assert_allclose(variances * (pixel / scale) ** 2, 25 + (pixel**2 - 1) / 12, rtol=0.005)


def test_planes_are_samples_in_depth():
    every_other = cone()[1::2]
    np.testing.assert_allclose(resampled(cone(), (2, 1, 1)), every_other / every_other.sum(), atol=1e-7)


@pytest.mark.parametrize(
    ("export", "words"),
    [
        (lambda k: k, []),
        (lambda k: k + 0.001, ["background"]),
        (lambda k: np.random.default_rng(0).poisson(100 + 3e5 * k).astype(float), ["background"]),
        (np.fft.ifftshift, ["corners"]),
        (lambda k: np.fft.ifftshift(k, (1, 2)) + 0.001, ["corners", "background"]),
    ],
    ids=["exact", "pedestal", "bead", "fft", "fft by planes"],
)
def test_a_volume_is_corrected_and_keeps_its_cone(export, words):
    taps, notes = correct(export(cone()))
    assert np.abs(taps / taps.sum() - cone()).sum() / 2 < 0.1 and not shift_warning(taps)
    assert len(notes) == len(words) and all(word in note for word, note in zip(words, notes, strict=True))


def test_a_volume_out_of_focus_is_named_and_one_too_deep_is_cut_about_its_centre():
    assert "planes earlier" in shift_warning(np.roll(cone(), 3, 0))[0]
    core, _ = without_margin(cone(), 4, 64, 64)
    assert len(core) == 9 and core.argmax() == core.size // 2


def test_each_plane_of_a_volume_is_centred_as_it_would_be_alone():
    taps = torch.from_numpy(cone()).float()
    torch.testing.assert_close(centred(taps, 2), torch.stack([centred(plane, 2) for plane in taps]))
