import pytest
import torch
from deepinv import models

from costa.baselines.deal import load_deal
from costa.denoisers.third_party.state_dicts import WeightsUnavailable
from costa.errors import CostaError


@pytest.mark.parametrize("problem", ["blur", "super-resolution"], indirect=True)
def test_one_colour_image_equals_deepinvs_deal(weights, problem):
    y, physics, noise, x0 = problem
    theirs = models.DEAL(
        15 / 255,
        2.0,
        color=True,
        clamp_output=False,
        pretrained=str(weights["deal"]),
        inner_iter=5,
        outer_iter=2,
    )
    ours = load_deal(weights["deal"], lam=2.0, iterations=2, inner_iterations=5)
    torch.testing.assert_close(ours(y[:1], physics, noise, x0[:1]), theirs(y[:1], physics), atol=1e-4, rtol=0)


def test_grey_weights_serve_mri_and_refuse_colour(weights, problem):
    y, physics, _, x0 = problem
    deal = load_deal(weights["deal-grey"], iterations=1, inner_iterations=5)
    if x0.shape[1] == 3:
        with pytest.raises(CostaError, match="for grey images"):
            deal(*problem)
    else:
        x = deal(*problem)
        assert (physics.A(x) - y).norm() < 0.2 * y.norm()
        assert x.min() < 0


@pytest.mark.parametrize("channels", [2, 3])
def test_the_download_is_deepinvs_own(channels):
    with pytest.raises(Exception, match="Failed to download") as theirs:
        models.DEAL(color=channels == 3)
    with pytest.raises(WeightsUnavailable) as ours:
        load_deal(channels=channels)
    assert str(ours.value.__cause__) == str(theirs.value)
