import numpy as np
import pytest
from scipy import ndimage, signal

from costa.errors import CostaError
from costa.operators.kernels.corrections import correct
from costa.operators.kernels.generated import load_kernel
from costa.operators.kernels.microscope.diffraction import microscope_psf
from costa.operators.kernels.microscope.objective import objective_of
from costa.operators.kernels.points.averaging import average_points


def comet(rows, columns):
    """With no symmetry, so that a flip shows."""
    return (1 + (rows / 3) ** 2 + (columns / 2.4) ** 2) ** -3.0 * (1 + 0.4 * np.tanh(rows * columns**2 / 20))


def sky(count, size=200, seed=0):
    rng, (rows, columns) = np.random.default_rng(seed), np.indices((size, size))
    stars = zip(rng.uniform(0, size, count), rng.uniform(0, size, count), 10 ** rng.uniform(2, 4, count), strict=True)
    return sum(height * comet(rows - row, columns - column) for row, column, height in stars) + 200 + 0.2 * rows


def counted(light):
    return np.random.default_rng(1).poisson(light.clip(min=0)).astype(float)


def error(taps, truth):
    """The share of the light that is misplaced, on the kernel's own extent."""
    truth = truth[*(slice(n // 2 - k // 2, n // 2 + k // 2 + 1) for n, k in zip(truth.shape, taps.shape, strict=True))]
    return np.abs(taps - truth / truth.sum()).sum() / 2


COMET = comet(*(np.indices((81, 81)) - 40))


@pytest.mark.parametrize("count", [8, 250])
def test_stars_give_their_psf_whether_few_or_crowded(count):
    assert error(average_points(counted(sky(count))).taps, COMET) < 0.05


def test_galaxies_hot_pixels_holes_and_clipped_stars_stay_out_of_the_average():
    light, (rows, columns) = sky(40), np.indices((200, 200))
    for n, (row, column) in enumerate([(30, 40), (150, 60), (90, 170), (60, 110)]):
        light += 9000 * comet((rows - row) / (1.6 + n / 2), (columns - column) / 2)
        light += 3e5 * comet(rows - column, columns - row)
    image = counted(light).clip(max=20_000)
    image[5::23, 7::31], image[100:110] = 15_000, np.nan
    assert error(average_points(image).taps, COMET) < 0.04


def test_neither_noise_nor_a_smooth_scene_has_points():
    with pytest.raises(CostaError, match="no point of light"):
        average_points(counted(np.full((100, 100), 100)))
    with pytest.raises(CostaError, match="no point of light"):
        average_points(counted(1000 + 500 * np.sin(np.indices((100, 100))[0] / 3)))


@pytest.mark.slow
def test_beads_give_the_cone_of_a_widefield_psf_and_so_does_their_field_as_a_kernel():
    lens, _ = objective_of("widefield:NA=1.1,wavelength=520,sample=1.4,depth=8000", {})
    truth, beads = microscope_psf(lens, (300, 110, 110), (24, 60, 60)).astype(float), np.zeros((31, 128, 128))
    beads[[14, 15, 16, 15, 13, 17], [20, 30, 64, 100, 95, 60], [25, 90, 60, 30, 105, 110]] = 4e6
    image = counted(signal.fftconvolve(beads, truth, "same") + 100)
    average, (corrected, notes) = average_points(image), correct(image)
    assert len(average.places) == 6 and error(average.taps, truth) < 0.12
    assert "6 of them" in notes[0] and np.array_equal(corrected, average.taps)


def test_a_field_given_as_a_kernel_is_averaged():
    taps, notes = correct(counted(sky(25)))
    assert "field of beads" in notes[0] and error(taps, COMET) < 0.04


def test_a_knotted_shake_a_lobed_psf_and_a_double_image_are_no_fields():
    knots, double, angles = np.zeros((65, 65)), np.zeros((65, 65)), np.arange(6) * np.pi / 3
    knots[32, 8:57], knots[32, 8:57:12], double[32, [20, 44]] = 0.3, 1, 1
    lobed = np.pad([[20.0]], 32)
    lobed[32 + np.rint(12 * np.sin(angles)).astype(int), 32 + np.rint(12 * np.cos(angles)).astype(int)] = 1
    for kernel in (knots, lobed, double):
        assert not correct(ndimage.gaussian_filter(kernel, 1))[1]
    assert not correct(load_kernel("moffat:3,2.5").numpy())[1]
