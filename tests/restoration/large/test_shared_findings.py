"""The planes of a channel agree, unless they have nothing to do with each other."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data


@pytest.fixture
def planes(tmp_path, restore, unsolved):
    """What the solver was given for each plane of a stack, and for each plane alone."""

    def inspected(stack):
        np.save(tmp_path / "a.npy", np.array(stack, np.float32))
        restore(tmp_path / "a.npy", tmp_path / "b.npy", "--overwrite", kernel="gaussian:1.5")
        found = unsolved.copy()
        unsolved.clear()
        return found

    return lambda stack: (inspected(stack), [inspected(plane)[0] for plane in stack])


def level(m):
    return float(m.unit.span * m.level)


@pytest.mark.slow
def test_no_plane_is_taken_for_another_kind_than_the_rest(planes):
    rng, scene = np.random.default_rng(0), ndimage.gaussian_filter(data.camera()[100:196, 200:296] / 255, 1.5)
    stack = [scene + np.sqrt(1e-4 + 1e-4 * scene) * rng.normal(size=scene.shape) for _ in range(12)]
    together, alone = planes(stack)
    assert len({m.noise.grows for m in alone}) == 2, "the scene must be one that could be either"
    assert len({(m.noise.grows, m.restorer) for m in together}) == 1


def test_planes_with_the_same_noise_get_the_same_level(planes):
    rng, scene = np.random.default_rng(0), ndimage.gaussian_filter(data.camera()[100:196, 200:296] / 255, 1.5)
    together, alone = planes([scene + 0.02 * rng.normal(size=scene.shape) for _ in range(5)])
    assert len({level(m) for m in alone}) == 5 and np.ptp([level(m) for m in together]) < 1e-6


def test_unrelated_pages_keep_their_own(planes):
    rng, scene = np.random.default_rng(0), ndimage.gaussian_filter(data.camera()[100:196, 200:296] / 255, 1.5)
    stars = rng.poisson(2 + ndimage.gaussian_filter(3e3 * (rng.random(scene.shape) < 0.002), 1.5)) / 400
    together, alone = planes(
        [*(scene + noise * rng.normal(size=scene.shape) for noise in (0.02, 0.02, 0.02, 0.05)), stars]
    )
    assert [m.restorer for m in together] == ["plug-and-play"] * 4 + ["photon-limited"]
    assert [level(m) for m in together[3:]] == pytest.approx([level(m) for m in alone[3:]], rel=1e-4)


def test_a_series_that_bleaches_follows_its_light(planes):
    rng = np.random.default_rng(0)
    scene = 200 + ndimage.gaussian_filter(1e5 * (rng.random((96, 96)) < 0.003), 1.5)
    together, alone = planes([rng.poisson(scene * 0.6**time) / 8000 for time in range(8)])
    for m, own in zip(together, alone, strict=True):
        dark, lower_bound = (
            np.array(each)
            for each in zip(
                *((e.noise.line[0] * e.unit.span**2, e.unit.offset + e.unit.span * e.lower_bound) for e in (m, own)),
                strict=True,
            )
        )
        assert (
            dark[0] == pytest.approx(dark[1], rel=0.4) and abs(lower_bound[0] - lower_bound[1]) <= 0.5 * dark[1] ** 0.5
        )
