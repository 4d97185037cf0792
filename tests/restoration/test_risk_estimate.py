"""A better black box gives a better result, and a useless one does no harm."""

import json

import numpy as np
import pytest
import torch
from deepinv.physics import Blur, Denoising
from torch.nn.functional import avg_pool2d

import costa
from benchmarks.physics_cases import PHYSICS, Setting, measure_with
from costa.denoisers.storage import save_weights
from costa.images.metrics import psnr
from costa.operators.adapter.dispatch import data_term
from costa.operators.kernels.generated import gaussian
from costa.solvers.operators import Solver

SETTINGS = {name: PHYSICS[name] for name in ("Motion blur, circular", "MRI ×4")} | {
    "real borders": Setting(lambda _: Blur(gaussian(1.4, 7)[None, None]), 0.01),
    "denoising": Setting(lambda _: Denoising(), 0.05),
}
USELESS = {
    "identity": lambda x, _=None: x,
    "box blur": lambda x, _=None: avg_pool2d(x, 5, 1, 2, count_include_pad=False),
    "growing": lambda x, _=None: 1.5 * x - 0.4 * avg_pool2d(x, 3, 1, 1, count_include_pad=False),
}


class Case:
    def __init__(self, setting, colour):
        self.clean, self.physics, self.y = measure_with(setting, colour)
        self.noise = setting.noise
        self.default = costa.restore(self.y, self.physics, self.noise)
        self.p, self.q = psnr(self.default.p, self.clean), psnr(self.default.x, self.clean)

    def quality(self, **options):
        return psnr(costa.restore(self.y, self.physics, self.noise, **options).x, self.clean)


@pytest.fixture(scope="module", params=SETTINGS)
def case(request, photo):
    return Case(SETTINGS[request.param], photo[..., 24:64, 28:68])


@pytest.fixture(scope="module")
def compact():
    return costa.load_denoiser("compact")


@pytest.mark.slow
def test_a_denoiser_gains_with_what_it_knows_of_the_truth(case, compact):
    little, much = (
        case.quality(denoiser=lambda x, sigma, t=t: torch.lerp(compact(x, sigma), case.clean, t)) for t in (0.05, 0.3)
    )
    assert much > case.q + 2 and much > little > case.p


@pytest.mark.slow
@pytest.mark.parametrize("name", USELESS)
def test_a_useless_denoiser_or_operator_costs_nothing_against_p(case, name):
    assert case.quality(denoiser=USELESS[name]) > case.p - 0.1
    assert case.quality(operator=USELESS[name]) > case.p - 0.1


@pytest.mark.parametrize("corner", [0, 20, 40, 60, 80])
def test_an_operator_that_fits_y_worse_than_its_noise_is_not_believed(photo, corner):
    case = Case(SETTINGS["denoising"], photo[..., corner : corner + 40, corner : corner + 40])
    for name in ("box blur", "growing"):
        assert case.quality(operator=USELESS[name]) > case.p - 0.1


def test_an_operator_that_fits_the_noise_costs_nothing_against_p(case):
    assert case.quality(operator=data_term(case.physics, case.y).proximal(30.0)) > case.p - 0.1


def test_an_operator_better_than_q_is_not_pulled_back_to_it(case):
    better = torch.lerp(case.default.x, case.clean, 0.4)
    assert case.quality(operator=lambda x: case.clean) > case.quality(operator=lambda x: better) > case.q + 1.5


def test_a_flat_picture_is_left_as_it_is_whatever_the_operator():
    y = torch.full((1, 1, 16, 16), 0.5)
    assert torch.equal(costa.restore(y, Denoising(), operator=torch.sin).x, y)


def test_a_collapsing_solver_converges_and_still_gains(photo, compact):
    case = Case(PHYSICS["Motion blur, circular"], photo[..., 24:64, 28:68])
    operator = Solver("pgd", gamma=2.6).operator(compact, data_term(case.physics, case.y), 0.03)
    result = costa.restore(case.y, case.physics, case.noise, operator=operator)
    assert result.iterations < 80 and result.theta[-1] > 0 and psnr(result.x, case.clean) > case.p


def test_every_entry_runs_a_fine_tuned_restorer_as_it_is_and_takes_an_anchor(photo, cli, tmp_path):
    tuned, file = costa.load_denoiser("compact"), tmp_path / "tuned.safetensors"
    next(each for name, each in tuned.named_parameters() if name.startswith("tail")).mul_(0.5)
    save_weights(tuned, file)
    case = Case(PHYSICS["Inpainting, 50 %"], photo[..., 24:56, 28:60])
    result = costa.restore(case.y, case.physics, case.noise, denoiser=file, anchor="v1c")
    assert result.black_box_share == 1 and result.iterations == case.default.iterations
    assert not torch.allclose(result.p, case.default.p, atol=1e-3)
    assert torch.equal(costa.Restorer(case.noise, denoiser=file, anchor="v1c")(case.y, case.physics), result.x)

    y = case.clean + 0.05 * torch.randn_like(case.clean)
    np.save(tmp_path / "y.npy", y[0].permute(1, 2, 0).numpy())
    flags = "--denoiser", file, "--anchor", "v1c", "--noise", 0.05, "--boundary", "circular", "--json"
    assert json.loads(cli("restore", tmp_path / "y.npy", "-o", tmp_path / "x.npy", *flags)[1])["black_box_share"] == 1
    expected = costa.restore(y, Denoising(), 0.05, denoiser=file, anchor="v1c").x
    assert np.allclose(np.load(tmp_path / "x.npy"), expected[0].permute(1, 2, 0), atol=1e-3)
