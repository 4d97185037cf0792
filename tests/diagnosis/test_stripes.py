import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

import costa
from benchmarks.photon_limited import scenes
from costa.diagnosis.stripes import find_stripes
from costa.operators.convolution.operator import Convolution, no_blur
from costa.operators.kernels.kernel import Kernel

NOISE = 0.02
ROWS, COLUMNS = np.indices((128, 160))
PICTURES = {name: getattr(data, name)()[100:228, 200:360] / 255 for name in ("camera", "brick", "grass", "moon")}


def found(scene, rng):
    planes = torch.tensor(np.array(scene + rng.normal(0, NOISE, scene.shape), ndmin=3)).float()
    return sum(find_stripes(planes, None), torch.zeros_like(planes)).numpy()


@given(st.integers(0, 2**31), st.sampled_from(["camera", "moon"]), st.booleans(), st.floats(0.7, 2.5))
def test_most_of_the_offsets_of_rows_or_columns_are_found(seed, name, turned, strength):
    rng = np.random.default_rng(seed)
    stripes = rng.normal(0, strength * NOISE, (1, 160) if turned else (128, 1))
    assert (found(PICTURES[name] + stripes, rng) - stripes).var() < stripes.var() / 2


@pytest.mark.parametrize(
    "scene",
    [
        *PICTURES.values(),
        0.3 + 0.05 * (ROWS > 70),
        0.3 + 0.04 * (COLUMNS % 7 < 2),
        0.3 + 0.3 * (COLUMNS**2 % 11 < 5),
        PICTURES["camera"] * (COLUMNS % 9 > 0),
    ],
    ids=[*PICTURES, "horizon", "fence", "bar code", "cage"],
)
def test_a_scenes_own_lines_are_no_stripes(scene, rng):
    assert not found(scene, rng).any()


def test_a_horizon_stays_when_the_stripes_on_it_go(rng):
    stripes = rng.normal(0, NOISE, (128, 1))
    left = (stripes - found(0.3 + 0.3 * (ROWS > 70) + stripes, rng))[0]
    assert left.std() < 0.5 * NOISE and abs(left[71:].mean() - left[:71].mean()) < NOISE


def test_a_stack_has_columns_in_common_and_rows_of_its_own(rng):
    stripes = rng.normal(0, NOISE / 2, (1, 1, 96)) + rng.normal(0, NOISE, (12, 80, 1))
    left = stripes - found(ndimage.gaussian_filter(rng.random((12, 80, 96)), 6) + stripes, rng)
    assert left.mean((0, 1)).std() < 0.15 * NOISE and (left - left.mean((1, 2), keepdims=True)).std() < 0.3 * NOISE


def test_both_restorers_take_them_out_say_so_and_leave_none_in_the_residual(rng):
    stars = scenes.star_field(np.full(9, 2e4), 1.6, 100, 0)[0]
    striped = scenes.exposed(stars, rng) + torch.from_numpy(rng.normal(0, 10, (72, 1))).float()
    smooth = torch.from_numpy(0.3 + ROWS / 400 + rng.normal(0, NOISE, ROWS.shape) + rng.normal(0, NOISE, (128, 1)))
    photograph = smooth.float()[None, None]
    sky = costa.restore(striped, Convolution(Kernel.of(torch.from_numpy(scenes.bell(1.6, 1.6)).float()), (72, 72)))
    dusk = costa.restore(photograph, no_blur(photograph))
    assert (sky.restorer, dusk.restorer) == ("photon-limited", "plug-and-play")
    assert sky.x.median(3).values.std() < 2 and (dusk.x[0, 0] - torch.from_numpy(0.3 + ROWS / 400)).std() < NOISE / 2
    for result in (sky, dusk):
        assert "stripes along the rows were taken out" in result.notes and result.residual.mean(3).std() < 0.3
