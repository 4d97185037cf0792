import math

import pytest
import torch
from PIL import Image
from skimage import data
from torch.nn.functional import interpolate

from costa.datasets.pictures import load_picture
from costa.diagnosis.aliasing import aliasing_odds, is_aliased
from costa.images.metrics import psnr
from costa.images.tensors import displayable
from costa.simulation.faults import eight_bit
from costa.training.aliasing import fit


def reduced(scale, antialias, side=240):
    x = torch.from_numpy(data.coffee()[60 : 60 + side, 180 : 180 + side]).permute(2, 0, 1)[None] / 255
    return x, eight_bit(interpolate(x, side // scale, mode="bicubic", antialias=antialias))


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("antialias", [True, False])
def test_a_reduction_without_antialiasing_is_told_from_one_with(scale, antialias):
    assert is_aliased(reduced(scale, antialias)[1][0], scale) != antialias


def test_neither_the_unit_nor_what_lies_in_a_hole_changes_the_odds():
    y = reduced(2, False)[1][0]
    assert aliasing_odds(1e6 - 300 * y.double(), 2) == pytest.approx(aliasing_odds(y, 2), abs=1e-2)
    measured = torch.ones_like(y, dtype=torch.bool)
    measured[:, 20:40, 30:70] = False
    odds = [aliasing_odds(y.where(measured, junk), 2, measured) for junk in (0.0, 1e9, math.nan)]
    assert odds[0] == odds[1] == odds[2] > 0


@pytest.mark.parametrize("value", [0.0, 0.5, math.nan])
def test_a_flat_picture_is_not_aliased(value):
    assert not is_aliased(torch.full((1, 40, 40), value), 2)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2, 3])
def test_an_aliased_picture_is_enlarged_about_as_well_as_by_bicubic(cli, tmp_path, scale):
    x, y = reduced(scale, False, 144)
    Image.fromarray(displayable(y[0])).save(tmp_path / "small.png")
    status, *printed = cli("restore", tmp_path / "small.png", "-o", tmp_path / "large.png", "--scale", scale)
    assert status == 0 and "without antialiasing" in "".join(printed)
    bicubic = interpolate(y, scale_factor=scale, mode="bicubic")
    assert psnr(load_picture(tmp_path / "large.png"), x) > psnr(bicubic, x) - 0.3


@pytest.mark.slow
def test_a_short_training_learns_which_is_the_sharper(real_data):
    votes, weights = fit(60)(torch.cat([reduced(3, each)[1].mean(1, keepdim=True) for each in (True, False)]), 3)
    assert (votes / weights).diff().item() > 0.3
