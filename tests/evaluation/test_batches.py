"""Cases give the same figures in a batch as one at a time."""

import pytest
import torch

from costa.evaluation import runner
from costa.evaluation.batches import in_batches
from costa.evaluation.black_box import BlackBox
from costa.evaluation.config import Evaluation, ProblemSet
from costa.evaluation.methods import ITERATED, run_batch, runs_in_batches
from costa.evaluation.models import Models
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver

BLUR = ProblemSet(("gaussian:1", "disc:2", "gaussian:0.6"), kernels_per_image=1)


def cases_of(photos, **changes):
    settings = {"problems": {"blur": BLUR}, "crop": 28, "iterations": 20, "denoisers": {"v1c": BlackBox("v1c")}}
    settings |= {"solvers": {"pgd": Solver(gamma=2.2, sigma=0.01)}, "methods": ("vanilla", "stabilized")}
    config = Evaluation((str(photos / "held"),), **settings | changes)
    return [case for cases in config.cases().values() for case in cases]


def alone_and_together(cases, monkeypatch):
    """Holds them equal, and gives the scores and the sizes of the batches."""
    models, sizes = Models(cases), []
    alone = dict(runner.results_of(cases, models, torch.device("cpu"), 1))

    def counting(cases, m, models):
        sizes.append(len(cases))
        return run_batch(cases, m, models)

    monkeypatch.setattr(runner, "run_batch", counting)
    together = dict(runner.results_of(cases, models, torch.device("cpu"), 8))
    for case in cases:
        expected, found = dict(alone[case].scores), dict(together[case].scores)
        for scores in (expected, found):
            scores.pop("seconds_per_iteration", None)
            scores["psnr"] = scores.pop("curves", {}).get("psnr", [])
        assert found.pop("psnr") == pytest.approx(expected.pop("psnr"), abs=2e-3), case.method
        assert found == pytest.approx(expected, abs=2e-3, nan_ok=True), case.method
    return [alone[case].scores for case in cases], sizes


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"methods": (*ITERATED, "anchor", "denoise")},
        {"problems": {"sr": ProblemSet(BLUR.kernels, 1, scale=2)}, "starts": ("uniform",)},
        {"problems": {"mri": ProblemSet(acceleration=2)}, "methods": ("discrepancy", "stabilized")},
    ],
    ids=["every method", "super-resolution", "MRI"],
)
def test_a_batch_gives_each_case_its_own_figures(photos, monkeypatch, changes):
    assert set(alone_and_together(cases_of(photos, **changes), monkeypatch)[1]) == {3}


@pytest.mark.slow
@pytest.mark.parametrize(("method", "gamma"), [("vanilla", 30), ("discrepancy", 0.3), ("converged", 1)])
def test_each_case_of_a_batch_ends_at_its_own_step(photos, monkeypatch, method, gamma):
    solvers = {"pgd": Solver(gamma=gamma, sigma=0.005)}
    problems = {"blur": BLUR if method != "vanilla" else ProblemSet(("gaussian:0.5", "gaussian:3"), 1, scale=2)}
    cases = cases_of(photos, methods=(method,), solvers=solvers, problems=problems, iterations=60)
    scores, sizes = alone_and_together(cases, monkeypatch)
    assert sizes == [3] and len({each["iterations"] for each in scores}) > 1


def test_random_code_and_oblong_turns_stay_out_of_batches(photos):
    own = cases_of(photos, denoisers={"mine": BlackBox("python:mine:make")})
    assert not any(map(runs_in_batches, own + cases_of(photos, methods=("equivariant",), crop=None)))


def test_only_like_measurements_are_stacked_and_a_batch_that_exhausts_memory_is_halved():
    sides, sizes = [8, 8, 10, 8, 8, 8], []

    def measure(index):
        return Problem(noise=0).measure(torch.full((1, 1, sides[index], 8), float(index)), 0)

    def work(indices, m):
        if len(indices) > 2:
            raise torch.OutOfMemoryError
        sizes.append(len(indices))
        return m.y.mean((1, 2, 3)).tolist()

    assert dict(in_batches(work, range(6), measure, 16)) == {index: index for index in range(6)}
    assert sizes == [2, 1, 2, 1]
