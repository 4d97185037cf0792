"""Tables fit for a paper, on any physics."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from markdown_it import MarkdownIt
from scipy import stats

from costa.evaluation.case import Case
from costa.evaluation.config import Cell
from costa.evaluation.summary import summarize
from costa.evaluation.typeset import latex, markdown
from costa.simulation.problem import Problem

INPAINTING = {"class_path": "deepinv.physics.Inpainting", "init_args": {"img_size": [3, 24, 24], "mask": 0.7}}


def rows_of(values, reference=None):
    """`values` has an array (images, seeds) of PSNR for each method."""
    cells, scores = {}, {}
    for method, table in values.items():
        cases = cells[Cell("set", "blur", method, "", "", "", "default")] = []
        for (image, seed), value in np.ndenumerate(table):
            cases.append(Case(Path(f"{image}.png"), None, 3, Problem(), method, 1, seed))
            figures = {"psnr": value, "ssim": 1 / value}
            scores[cases[-1]] = {f"{at}_{key}": figures[key] for at in ("peak", "final") for key in figures}
            scores[cases[-1]]["diverged"] = False
    return summarize(cells, scores, reference)


def test_differences_are_paired_by_image_and_seeds_do_not_count_as_images():
    rng = np.random.default_rng(0)
    theirs = 28 + 3 * rng.standard_normal((6, 1)) + 0.1 * rng.standard_normal((6, 3))
    ours = theirs + 0.5 + 0.1 * rng.standard_normal((6, 3))
    first, second = rows_of({"ours": ours, "theirs": theirs}, "theirs")
    interval = stats.ttest_rel(ours.mean(1), theirs.mean(1)).confidence_interval()
    assert (first["psnr_difference_low"], first["psnr_difference_high"]) == pytest.approx(tuple(interval), abs=1e-4)
    assert second["psnr_difference"] is None and first["seed_std"] == pytest.approx(ours.mean(0).std(ddof=1), abs=1e-4)


def test_the_best_of_each_metric_is_bold_and_the_legend_explains_the_spread():
    rows = rows_of({"a_b": np.array([[30.0], [32]]), "c": np.array([[20.0], [20]])})
    text, tex = markdown(rows), latex(rows)
    assert (
        "| a_b | **31.00** ± 1.00 | 0.0323 ± 0.0010 |" in text and "| c | 20.00 ± 0.00 | **0.0500** ± 0.0000 |" in text
    )
    assert "| c | -11.00 [-23.71, +1.71] |" in text and "± standard deviation over images" in text
    assert r"a\_b & \textbf{31.00} $\pm$ 1.00" in tex and "standard deviation" in tex and tex.isascii()


def test_one_image_has_no_interval_and_an_overflow_no_difference():
    one, overflowed = rows_of({"a": np.array([[30.0]]), "b": np.array([[29.0]]), "c": np.array([[np.nan]])})[1:]
    assert (one["psnr_difference"], one["psnr_difference_low"], overflowed["psnr_difference"]) == (-1, None, None)


def test_names_stay_text():
    names = ["<img src=x>", "[a](b) ![c](d)", "*a* _b_ `c` ~~d~~ &amp;", "a|b\\", "$x$", "[1]\nb\0"]
    rows = rows_of({name: np.array([[30.0]]) for name in names})
    tokens = MarkdownIt("js-default", {"html": True}).parse(markdown(rows))
    cells = [tokens[k + 2].children for k, token in enumerate(tokens) if token.type == "tr_open"][1 : len(names) + 1]
    assert [[(part.type, part.content) for part in cell] for cell in cells] == [
        [("text", name)] for name in [*names[:-1], "[1] b"]
    ]
    tex = latex(rows)
    assert not re.search(r"[<>|\0]|\\\\\s*[\[*]", tex) and r"\$x\$" in tex


@pytest.fixture
def evaluate(cli, photos, tmp_path):
    def run(problem, **more):
        content = {"datasets": [f"{photos / 'held'}[:2]"], "crop": 32, "problems": {"mine": problem}} | more
        (tmp_path / "config.yaml").write_text(yaml.safe_dump({"methods": ["start"]} | content))
        status, _, error = cli("evaluate", "--config", tmp_path / "config.yaml", "--out", tmp_path)
        return error if status else {row["method"]: row for row in csv.DictReader((tmp_path / "table.csv").open())}

    return run


@pytest.mark.slow
def test_their_physics_is_evaluated_over_several_seeds(evaluate):
    solving = {"solvers": {"hqs": {"name": "hqs"}}, "denoisers": {"v1c": {"name": "v1c"}}, "reference": "start"}
    rows = evaluate({"physics": INPAINTING}, methods=["start", "converged", "restore"], seeds=[0, 1], **solving)
    assert rows["converged"]["converged"] == rows["converged"]["cases"] == "4"
    assert all(float(rows[name]["psnr_difference"]) > 8 for name in ("converged", "restore"))
    assert float(rows["restore"]["seed_std"]) > 0


def test_a_changed_mask_file_is_not_answered_from_stored_cases(evaluate, tmp_path):
    physics = INPAINTING | {"init_args": {"img_size": [3, 24, 24], "mask": str(tmp_path / "mask.npy")}}
    figures = []
    for kept in (12, 24):
        np.save(tmp_path / "mask.npy", np.tile(np.arange(24) < kept, (3, 24, 1)))
        figures.append(float(evaluate({"physics": physics, "noise": 0.01})["start"]["final_psnr"]))
    assert figures[0] < 20 and figures[1] == pytest.approx(40, abs=0.5)


@pytest.mark.parametrize(
    ("problem", "more", "message"),
    [
        ({"physics": {"class_path": "deepinv.physics.Gone"}}, {}, "cannot import"),
        ({"physics": {"name": "Inpainting"}}, {}, "class_path"),
        ({"physics": INPAINTING, "kernels": ["disc:2"]}, {}, "no kernel"),
        ({"physics": INPAINTING}, {"crop": 16}, "set crop"),
        ({}, {"reference": "best"}, "name a row"),
    ],
)
def test_a_problem_that_cannot_work_is_named(evaluate, problem, more, message):
    assert message in evaluate(problem, **more)
