import numpy as np
import pytest
from scipy.special import j1

from costa.errors import CostaError
from costa.operators.kernels.corrections import correct
from costa.operators.kernels.framing import shift_warning
from costa.operators.kernels.microscope.diffraction import microscope_psf
from costa.operators.kernels.microscope.objective import objective_of


def psf(spec, spacing, shape, scale=1):
    return microscope_psf(objective_of(spec, {})[0], spacing, shape, scale)


def width(line):
    fine = np.interp(np.arange(0, len(line) - 1, 0.01), np.arange(len(line)), line)
    return 0.01 * (fine > line.max() / 2).sum()


def test_a_weak_lens_gives_airys_pattern_and_the_paraxial_depth():
    taps = psf("widefield:NA=0.1,wavelength=500", (10_000, 250, 250), (12, 31, 31))
    v = 2 * np.pi * 0.1 / 500 * 250 * np.arange(1, 31)
    np.testing.assert_allclose(taps[11, 30, 31:] / taps.max(), (2 * j1(v) / v) ** 2, atol=0.01)
    np.testing.assert_allclose(taps[11:, 30, 30] / taps.max(), np.sinc(np.arange(12) / 10) ** 2, atol=0.01)


def test_each_plane_of_a_widefield_psf_holds_the_same_light_and_it_needs_no_correction():
    taps = psf("widefield:NA=1.2,wavelength=520", (200, 100, 100), (5, 64, 64))
    assert np.ptp(light := taps.sum((1, 2))) < 0.01 * light.mean()
    assert not correct(taps)[1] + shift_warning(taps)


def test_a_coarse_pixel_holds_the_sum_of_the_fine_ones_in_it():
    spec = "widefield:NA=1.4,wavelength=520"
    fine, coarse = psf(spec, (70, 70), (45, 45)), psf(spec, (210, 210), (15, 15))
    np.testing.assert_allclose(fine.reshape(15, 3, 15, 3).sum((1, 3)), coarse, atol=2e-4)
    thrice = psf(spec, (210, 210), (15, 15), scale=3)[::3, ::3]
    np.testing.assert_allclose(thrice / thrice.sum(), coarse, atol=2e-4)


def test_a_closed_pinhole_squares_the_psf_and_an_open_one_leaves_it():
    grid, lens = ((100, 20, 20), (7, 16, 16)), "NA=1.2,wavelength=500"
    wide = psf(f"widefield:{lens}", *grid)
    for pinhole, power in ((0.05, 2), (10, 1)):
        taps = psf(f"confocal:{lens},excitation=500,pinhole={pinhole}", *grid)
        np.testing.assert_allclose(taps / taps.max(), (wide / wide.max()) ** power, atol=0.02)


def test_depth_in_water_lengthens_the_focus_of_an_oil_lens_and_leaves_it_centred():
    shallow, deep = (
        psf(f"widefield:NA=1.3,wavelength=520,sample=water,depth={depth}", (100, 100, 100), (30, 8, 8))[:, 7, 7]
        for depth in (0, 15_000)
    )
    assert width(deep) > 1.3 * width(shallow) and deep.argmax() == len(deep) // 2


def test_the_spec_goes_before_the_file_and_the_file_before_the_usual():
    lens, assumed = objective_of("confocal:NA=1.2", {"na": 1.4, "wavelength": 600, "immersion": 1.4, "pinhole": None})
    assert (lens.na, lens.wavelength, lens.immersion, assumed) == (1.2, 600, 1.4, ["excitation", "pinhole"])
    assert objective_of(f"confocal:{lens}", {}) == (lens, [])


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("widefield:NA=1.4", "record its wavelength"),
        ("widefield:NA=1.4,wavelength=0.52", "nanometres"),
        ("widefield:NA=1.4,wavelength=520,immersion=water", "higher index"),
        ("widefield:pinhole=1", "no setting"),
        ("confocal:NA=high", "from 0.01"),
    ],
)
def test_impossible_optics_are_refused(spec, cause):
    with pytest.raises(CostaError, match=cause):
        objective_of(spec, {})
