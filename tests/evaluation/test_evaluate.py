import csv
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image
from torchvision.models import squeezenet1_1

import costa
from costa.datasets.locate import find_images
from costa.evaluation.config import METHODS, Evaluation
from costa.evaluation.config_file import read_config
from costa.evaluation.methods import measure, stable_fraction
from costa.evaluation.sweep import Sweep
from costa.images.metrics import psnr

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def config(photos, tmp_path):
    def write(**changes):
        content = {
            "datasets": [str(photos / "held")],
            "crop": None,
            "iterations": 30,
            "problems": {"blur": {"kernels": ["gaussian:1", "disc:2"], "noise": "5/255"}},
            "methods": ["start", "vanilla", "equivariant", "stabilized"],
            "solvers": {"wild": {"name": "red", "gamma": 2.4, "lam": 0.1}},
            "denoisers": {"v1c": {"name": "v1c"}},
        }
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(content | changes))
        return tmp_path / "config.yaml"

    return write


def table(path):
    return {row["method"]: row for row in csv.DictReader(path.read_text().splitlines())}


@pytest.mark.slow
def test_every_method_fills_its_cell_and_missing_weights_leave_theirs_empty(cli, config, tmp_path, monkeypatch):
    monkeypatch.setenv("COSTA_DATA", str(tmp_path))
    methods = [name for name in METHODS if name not in ("dpir", "gspnp", "deal", "usrnet")]
    with pytest.warns(UserWarning, match="wcrr stay empty"):
        status, out, _ = cli("evaluate", "--config", config(methods=methods, limit=1), "--out", tmp_path)
    rows = table(tmp_path / "table.csv")
    assert status == 0 and list(rows) == methods and rows.pop("wcrr")["final_psnr"] == ""
    final = {name: float(row["final_psnr"]) for name, row in rows.items()}
    assert final["restore"] > final["anchor"] > final["start"] > final["vanilla"] < final["stabilized"]
    assert final["contraction"] == pytest.approx(final["anchor"], abs=0.1)
    assert (rows["vanilla"]["diverged"], rows["stabilized"]["diverged"]) == ("2", "0") and "✗ 2/2" in out
    assert r"$\pm$" in (tmp_path / "table.tex").read_text() and len(list(tmp_path.glob("[cp][ui]*/*.png"))) == 2


@pytest.mark.parametrize("problem", [{"acceleration": 4}, {"noise": 0.05}], ids=["MRI", "no blur"])
def test_restore_is_scored_as_users_run_it(cli, config, tmp_path, problem):
    file = config(methods=["restore"], problems={"one": problem}, limit=1, colours=1)
    assert cli("evaluate", "--config", file, "--out", tmp_path)[0] == 0
    ((case,),) = read_config(file, Evaluation).cases().values()
    m = measure(case, "cpu")
    expected = psnr(costa.restore(m.y, m.physics, m.noise).x, m.clean).item()
    assert float(table(tmp_path / "cases.csv")["restore"]["final_psnr"]) == pytest.approx(expected, abs=1e-4)


def test_an_anchor_takes_each_problems_own_settings(config):
    problems = {"own": {"anchor_settings": {"v1c": {"sigma": 0.03, "rho": 9}}}, "plain": {}}
    file = config(problems=problems, methods=["anchor"], anchors={"v1c": {"denoiser": "v1c", "rho": 5}})
    anchors = {cell.problem: cases[0].anchor for cell, cases in read_config(file, Evaluation).cases().items()}
    assert [(each.denoiser, each.sigma, each.rho) for each in anchors.values()] == [("v1c", 0.03, 9), ("v1c", None, 5)]


@pytest.mark.slow
def test_a_contraction_from_the_clean_image_has_not_diverged(cli, config, tmp_path):
    cli("evaluate", "--config", config(methods=["contraction"], starts=["clean"], limit=1), "--out", tmp_path)
    row = table(tmp_path / "table.csv")["contraction"]
    assert float(row["peak_psnr"]) > float(row["final_psnr"]) + 3 and row["diverged"] == "0"


def test_the_discrepancy_principle_stops_early(cli, config, tmp_path):
    cli("evaluate", "--config", config(methods=["discrepancy"], solvers={"pgd": {"sigma": 0.005}}), "--out", tmp_path)
    assert 1 <= float(table(tmp_path / "table.csv")["discrepancy"]["iterations"]) < 25


@pytest.mark.slow
def test_a_killed_run_and_two_processes_give_the_same_table(cli, config, tmp_path):
    file = config()
    cli("evaluate", "--config", file, "--out", tmp_path / "whole")
    command = [sys.executable, "-m", "costa", "evaluate", "--config", file, "--out"]
    process = subprocess.Popen([*command, tmp_path / "killed"])
    while len(list(tmp_path.glob("killed/cases/*.json"))) < 8 and process.poll() is None:
        time.sleep(0.01)
    process.kill(), process.wait()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("killed/cases/*.json")}
    assert len(finished) < 24
    cli("evaluate", "--config", file, "--out", tmp_path / "killed")
    assert all(path.stat().st_mtime_ns == modified for path, modified in finished.items())
    subprocess.run([*command, tmp_path / "shared", "--devices", "2"], check=True, timeout=600)
    assert len({(tmp_path / name / "table.csv").read_text() for name in ("whole", "killed", "shared")}) == 1


@pytest.mark.slow
def test_changed_weights_are_not_answered_from_stored_cases(cli, config, tmp_path):
    figures = set()
    for name in ("contractive-v1", "compact-v1"):
        shutil.copy(Path(__file__).parents[1] / f"fixtures/{name}.safetensors", tmp_path / "w.safetensors")
        file = config(methods=["denoise"], denoisers={"mine": {"name": str(tmp_path / "w.safetensors")}})
        cli("evaluate", "--config", file, "--out", tmp_path)
        figures.add(table(tmp_path / "table.csv")["denoise"]["final_psnr"])
    assert len(figures) == 2


OWN_MODULE = """
import deepinv

def make():
    return lambda x, sigma: x

class Flat(deepinv.models.Reconstructor):
    def forward(self, y, physics):
        return 0 * y + 10 * physics.noise_model.sigma
"""


def test_a_users_own_denoiser_and_reconstructor_are_found_beside_the_config(cli, config, tmp_path, monkeypatch):
    (tmp_path / "my_models.py").write_text(OWN_MODULE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    read_config(config(), Evaluation)
    assert str(tmp_path) not in sys.path
    own = {"denoisers": {"mine": {"name": "python:my_models:make"}}, "problems": {"a": {"noise": 0.05}}, "limit": 1}
    file = config(
        methods=["start", "denoise", "flat"], reconstructors={"flat": {"class_path": "my_models.Flat"}}, **own
    )
    cli("evaluate", "--config", file, "--out", tmp_path)
    rows = table(tmp_path / "table.csv")
    clean = measure(next(iter(read_config(file, Evaluation).cases().values()))[0], "cpu").clean
    assert rows["denoise"]["final_psnr"] == rows["start"]["final_psnr"]
    assert float(rows["flat"]["final_psnr"]) == pytest.approx(psnr(0 * clean + 0.5, clean).item(), abs=1e-3)


@pytest.mark.slow
def test_the_config_for_ram_runs_with_random_weights_and_scores_lpips(cli, config, tmp_path, monkeypatch):
    monkeypatch.setattr("torchvision.models.WeightsEnum.get_state_dict", lambda *_, **__: squeezenet1_1().state_dict())
    shipped = yaml.safe_load((CONFIGS / "evaluate/ram.yaml").read_text())
    shipped["reconstructors"]["ram"]["init_args"]["pretrained"] = False
    shipped["metrics"]["lpips"]["init_args"]["net_type"] = "squeeze"
    shipped["metrics"]["tv"] = {"class_path": "torchmetrics.image.TotalVariation"}
    own = {key: shipped[key] for key in ("reconstructors", "metrics")}
    file = config(methods=["start", "ram"], problems={"a": {"kernels": ["disc:1"]}}, limit=1, crop=32, **own)
    status, out, _ = cli("evaluate", "--config", file, "--out", tmp_path)
    start, ram = (float(row["final_lpips"]) for row in table(tmp_path / "table.csv").values())
    assert status == 0 and 0 < start != ram and f"**{min(start, ram):.4f}**" in out and "a, LPIPS | a, TV" in out


def test_the_folder_of_an_earlier_release_opens_and_keeps_its_cases(cli, config, tmp_path):
    (tmp_path / "cases").mkdir()
    (old := tmp_path / "cases" / "86671b8d1602fcf7df287148.json").write_text('{"format_version": 1, "final_psnr": 1}')
    assert cli("evaluate", "--config", config(methods=["start"], limit=1), "--out", tmp_path)[0] == 0
    assert old.exists() and float(table(tmp_path / "table.csv")["start"]["final_psnr"]) > 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": ["start", "magic"]}, "unknown method 'magic'"),
        ({"problems": {"a": {"kernels": ["gone.npy"]}}}, "gone.npy"),
        ({"problems": {"a": {"noise": 25}}}, "25/255"),
        ({"problems": {"a": {"kernel": "disc:1"}}}, "kernel"),
        ({"denoisers": {"a": {"name": "dncnn", "weights": "gone.pth"}}}, "gone.pth"),
        ({"anchors": {"a": {"denoiser": "compact"}}}, "contractive"),
        ({"solvers": {"a": {"name": "newton"}}}, "newton"),
        ({"datasets": ["gone"]}, "gone"),
        ({"iteration": 3}, "iteration"),
        ({"iterations": None}, "iterations has no value"),
        ({"solvers": {"a": {"rho": None}}}, "solvers.a.rho has no value"),
        ({"reconstructors": {"a": {"class_path": "torch.nn.Identity"}}}, "subclass of Reconstructor"),
        ({"reconstructors": {"start": {"class_path": "costa.Restorer"}}}, "is taken"),
        ({"metrics": {"a": {"class_path": "os.makedirs"}}}, "subclass of Metric"),
        ({"xi": 0.5}, "kappa"),
        ({"format_version": 2}, "upgrade costa"),
    ],
)
def test_a_bad_config_fails_before_any_work(cli, config, tmp_path, changes, message):
    status, _, error = cli("evaluate", "--config", config(**changes), "--out", tmp_path / "out")
    assert status == 1 and message in error and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "file", [*CONFIGS.glob("evaluate/*"), *CONFIGS.glob("sweep/*")], ids=lambda f: f"{f.parent.name}/{f.stem}"
)
def test_shipped_configs_are_valid(file):
    assert read_config(file, Sweep if file.parent.name == "sweep" else Evaluation).methods


@pytest.mark.parametrize("file", sorted(CONFIGS.glob("evaluate/*")), ids=lambda file: file.stem)
def test_a_shipped_configs_crop_fits_its_images(file, real_data):
    evaluation = read_config(file, Evaluation)
    for name in evaluation.datasets if evaluation.crop else ():
        for image in find_images(name, real_data):
            with Image.open(image) as opened:
                assert min(opened.size) >= evaluation.crop


@pytest.mark.slow
def test_the_start_rows_match_the_protocol(cli, config, tmp_path, real_data, monkeypatch):
    monkeypatch.setenv("COSTA_DATA", str(real_data))
    content = yaml.safe_load((CONFIGS / "evaluate/protocol.yaml").read_text()) | {"methods": ["start"], "crop": 256}
    del content["reference"]
    cli("evaluate", "--config", config(**content), "--out", tmp_path)
    rows = {row["problem"]: float(row["final_psnr"]) for row in csv.DictReader((tmp_path / "table.csv").open())}
    assert rows == pytest.approx(
        {"gaussian": 24.15, "motion": 20.23, "sr2": 24.28, "sr3": 22.66, "sr4": 21.40}, abs=0.03
    )


def test_the_stable_fraction_ends_at_the_first_fall_of_one_decibel_from_the_peak_so_far():
    assert stable_fraction(np.array([20, 25, 24.5, 23.9, 30]), 5) == 0.8
    assert stable_fraction(np.array([20, 25, 24.1]), 3) == 1


@pytest.mark.slow
def test_a_sweep_finds_where_the_step_size_is_too_large(cli, photos, tmp_path):
    content = {"dataset": str(photos / "held"), "limit": 1, "crop": 32, "iterations": 30, "denoiser": {"name": "v1c"}}
    content |= {"horizontal": {"parameter": "gamma", "points": [1, 2.5]}}
    content |= {"vertical": {"parameter": "noise", "points": [0.01]}}
    (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(content))
    assert cli("sweep", "--config", tmp_path / "sweep.yaml", "--out", tmp_path)[0] == 0
    rows = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    stable = {(row["method"], float(row["gamma"])): float(row["stable_fraction"]) for row in rows}
    assert stable["vanilla", 1] == stable["stabilized", 2.5] == 1 > stable["vanilla", 2.5]
    assert (tmp_path / "sweep.png").exists()
