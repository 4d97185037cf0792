import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
import wandb
import yaml
from matplotlib.figure import Figure
from wandb.proto.wandb_internal_pb2 import Record

import costa
from costa.config_files import shipped_configs
from costa.denoisers.storage import read_denoiser

FIXTURES = Path(__file__).parents[1] / "fixtures"


def wandb_records(folder):
    """The offline file is a LevelDB log: 32 KiB blocks of fragments, each behind a 7-byte header."""
    content, at, pending = next(folder.glob("wandb/offline-run-*/*.wandb")).read_bytes(), 7, b""
    while at + 7 <= len(content):
        if -at % 32768 in range(1, 7):
            at += -at % 32768
        length, kind = int.from_bytes(content[at + 4 : at + 6], "little"), content[at + 6]
        pending, at = pending + content[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def wandb_history(folder):
    logged = {}
    for item in (item for record in wandb_records(folder) for item in record.history.item):
        logged.setdefault(item.key or item.nested_key[0], []).append(json.loads(item.value_json))
    return logged


@pytest.mark.slow
def test_the_dashboards_keys_are_few_and_fixed_and_its_axis_runs_forwards(cli, config, tmp_path, monkeypatch):
    monkeypatch.setattr("costa.training.pnp_callback.comparison_figure", lambda _: Figure((0.2, 0.2)))  # for speed
    keys = []
    for steps in (10, 100):
        evaluation = {"images": "held", "every_n_steps": 1, "iterations": 1, "crop": 28}
        trainer = {"logger": None, "max_steps": steps, "val_check_interval": steps - 3, "log_every_n_steps": 1}
        assert cli("fit", "--config", config(f"run{steps}", evaluation=evaluation, trainer=trainer))[0] == 0
        logged = wandb_history(tmp_path / f"run{steps}")
        assert len(logged["pnp/stabilized_final_psnr"]) == steps
        assert logged["trainer/global_step"] == sorted(logged["trainer/global_step"])
        keys.append(set(logged))
    # The anchor's config scores 14 more figures than this one, and has one more rate.
    assert keys[0] == keys[1] and len(keys[0]) + 15 <= 50


@pytest.mark.slow
def test_a_sweeps_command_logs_its_metric_in_a_folder_of_its_own(cli, photos, tmp_path, monkeypatch):
    sweep = yaml.safe_load(shipped_configs()["wandb/sweep"].read_text())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_SWEEP_ID", "search")
    monkeypatch.setenv("WANDB_RUN_ID", "trial")
    chosen = [f"--{name}={values['max']}" for name, values in sweep["parameters"].items()]
    small = [f"--data.root={photos}", "--data.train=[train]", "--trainer.max_steps=1", "--evaluation.images=held"]
    wandb.teardown()  # W&B reads its variables once
    try:
        status = cli(*sweep["command"][2:-1], *chosen, *small, "--evaluation.crop=32", "--evaluation.iterations=2")[0]
    finally:
        wandb.teardown()
    assert status == 0 and sweep["metric"]["name"] in wandb_history(tmp_path / "runs/wandb-sweep/trial")


@pytest.mark.slow
def test_a_second_run_in_a_folder_leaves_the_first_whole(cli, config, tmp_path):
    def contents(folder):
        files = (file for file in folder.rglob("*.*") if "earlier" not in str(file.relative_to(folder)))
        return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}

    root, evaluation = tmp_path / "run", {"images": "held", "iterations": 2}
    cli("fit", "--config", config(evaluation=evaluation, trainer={"max_steps": 10}, checkpoint={"keep_all": True}))
    first = contents(root)
    assert cli("fit", "--config", config(data={"train": ["absent"]}))[0] == 1 and contents(root) == first
    cli("fit", "--config", config(evaluation=evaluation, trainer={"max_steps": 2}))
    assert contents(root / "earlier-1") == first and {"step-10.ckpt", "pnp/step-10.csv", "config.yaml"} <= first.keys()
    second = contents(root)
    assert second.keys() == {"last.ckpt", "config.yaml", "pnp/step-2.csv", "pnp/step-2.png"}
    cli("fit", "--config", config(trainer={"max_steps": 3}), "--ckpt_path", "last")
    assert contents(root)["config-until-2.yaml"] == second["config.yaml"] and not (root / "earlier-2").exists()


@pytest.mark.slow
def test_fit_logs_the_curves_to_an_offline_wandb_run_and_to_disk(cli, config, tmp_path):
    evaluation = {"images": "held", "every_n_steps": 10, "solver": {"name": "red", "gamma": 3}}
    file = config(evaluation=evaluation, trainer={"logger": None, "log_every_n_steps": 5}, checkpoint={"upload": True})
    status, out, _ = cli("fit", "--config", file)
    assert status == 0 and "wandb sync" in out
    logged, records = wandb_history(tmp_path / "run"), list(wandb_records(tmp_path / "run"))
    rows = list(csv.DictReader((tmp_path / "run/pnp/step-20.csv").read_text().splitlines()))
    for name in ("eta", "theta", "psnr_vanilla", "psnr_stabilized"):
        assert logged[f"pnp_final/{name}"] == pytest.approx([float(row[name]) for row in rows])
    assert logged["pnp/theta_mean"][0] > 0 and len(logged["pnp/stabilized_final_psnr"]) == 2
    assert {"pnp/pictures", "pnp/eta_by_step_table", "denoiser/filters_and_splines", "train/loss"} <= logged.keys()
    assert {"train/kappa", "train/tau", "val/psnr_sigma15.3", "val/ssim_sigma15.3"} <= logged.keys()
    for group, rate in {"filters": 5e-3, "activation": 5e-4, "noise_scaling": 5e-3, "tau": 5e-2}.items():
        assert logged[f"lr/{group}"][1::2] == pytest.approx([rate * (1 + 5e-3) / 2, rate * 5e-3])
    assert any(record.artifact.type == "model" for record in records) and (tmp_path / "run/pnp/step-20.png").exists()


@pytest.mark.parametrize(
    "model",
    [
        {"contractive": {}},
        {"kind": "compact", "compact": {"width": 16}, "learning_rates": {"network": 0.005}},
        {"contractive": {}, "objective": "fixed_point"},
    ],
    ids=["denoising", "compact", "fixed_point"],
)
@pytest.mark.slow
def test_training_improves_the_validation_figure(cli, config, tmp_path, model):
    scores = []
    for steps in (1, 40):
        assert (
            cli("fit", "--config", config(model=model, trainer={"max_steps": steps, "val_check_interval": steps}))[0]
            == 0
        )
        metrics = read_denoiser(tmp_path / "run/last.ckpt")[1]["metrics"]
        scores.append(metrics.get("val/psnr_sr2", metrics["val/psnr_sigma15.3"]))
    assert scores[1] > scores[0] + 0.1
    assert read_denoiser(tmp_path / "run/earlier-1.ckpt")[1]["steps"] == 1


@pytest.mark.parametrize("objective", ["schedule", "fixed_point"])
@pytest.mark.slow
def test_bf16_trains_through_a_reconstruction(cli, config, tmp_path, objective):
    name = "compact" if objective == "schedule" else "anchor"
    trainer = {"precision": "bf16-mixed", "max_steps": 2}
    assert cli("fit", "--config", config(model={"weights": name, "objective": objective}, trainer=trainer))[0] == 0
    before, after = (costa.load_denoiser(source).state_dict() for source in (name, tmp_path / "run/last.ckpt"))
    changed = {key.partition(".")[0] for key in before if not torch.equal(before[key], after[key])}
    assert changed >= ({"plan", "head"} if objective == "schedule" else {"settings", "local_scale", "filters"})


@pytest.mark.slow
def test_the_callback_leaves_the_weights_alone_and_other_loggers_work(cli, config, tmp_path):
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path)}}
    cli("fit", "--config", config("plain"))
    state = torch.get_rng_state()
    cli("fit", "--config", config(evaluation={"images": "held", "every_n_steps": 10}, trainer={"logger": logger}))
    assert torch.equal(state, torch.get_rng_state())
    plain, watched = (costa.load_denoiser(tmp_path / name / "last.ckpt") for name in ("plain", "run"))
    assert all(torch.equal(a, b) for a, b in zip(plain.parameters(), watched.parameters(), strict=True))
    assert "pnp/vanilla_peak_psnr" in next(tmp_path.rglob("metrics.csv")).read_text()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["validate", "test"])
def test_scoring_needs_trained_weights_and_takes_their_architecture(cli, config, command):
    status, _, error = cli(command, "--config", config())
    assert status == 1 and "--ckpt_path" in error
    status, out, error = cli(command, "--config", config(), "--ckpt_path", FIXTURES / "compact-v1.safetensors")
    assert status == 0 and "psnr_sigma15.3" in out and "no PnP evaluation" in error and "fetch CBSD10" in error


@pytest.mark.slow
@pytest.mark.parametrize(("command", "file"), [("validate", "contractive-v1.ckpt"), ("test", "compact-v1.safetensors")])
def test_scoring_runs_the_callback_on_cbsd10_unasked(cli, config, photos, tmp_path, command, file):
    root = shutil.copytree(photos, tmp_path / "root")
    shutil.copytree(root / "held", root / "CBSD10")
    status, out, _ = cli(command, "--config", config(data={"root": str(root)}), "--ckpt_path", FIXTURES / file)
    assert status == 0 and "pnp/stabilized_final_psnr" in out and str(tmp_path / "run" / command / "pnp-1.png") in out
    assert len((tmp_path / "run" / command / "pnp-1.csv").read_text().splitlines()) == 1 + 6


def test_noise_levels_may_be_fractions_in_files_and_flags(cli, config, tmp_path):
    file = config(model={"sigmas": ["51/255"]}, trainer={"max_steps": 1})
    assert cli("fit", "--config", file, "--model.sigma_max", "102/255", "--evaluation.problem.noise=51/255")[0] == 0
    saved = yaml.safe_load((tmp_path / "run/config.yaml").read_text())
    assert (saved["model"]["sigmas"], saved["model"]["sigma_max"]) == ([0.2], 0.4)
    assert saved["evaluation"]["problem"]["noise"] == 0.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"train": ["absent"]}}, "no folder"),
        ({"data": {"train": ["empty"]}}, "no image"),
        ({"data": {"validation": "broken"}}, "0.png"),
        ({"data": {"train": ["broken"]}}, "readable"),
        ({"data": {"patch_sise": 3}}, "patch_sise"),
        ({"model": {"sigma_max": 25}}, "25/255"),
        ({"evaluation": {"problem": {"noise": 25}}}, "25/255"),
        ({"evaluation": {"images": "held", "crop": 99}}, "too small"),
        ({"trainer": {"max_steps": -1}}, "max_steps"),
        ({"data": {"batch_size": None}}, "data.batch_size has no value"),
        ({"trainer": {"devices": 0}}, "devices"),
    ],
)
@pytest.mark.filterwarnings("ignore:skipping")
def test_bad_input_gets_a_short_error(cli, config, photos, tmp_path, changes, message):
    root = shutil.copytree(photos, tmp_path / "root")
    (root / "empty").mkdir(), (root / "broken").mkdir(), (root / "broken/0.png").write_text("no")
    status, _, error = cli("fit", "--config", config(**changes), "--data.root", root)
    assert status != 0 and message in error.splitlines()[-1] and len(error) < 900


def test_an_empty_section_and_an_unreadable_one_get_short_errors(cli, tmp_path):
    (tmp_path / "model.yaml").write_bytes("warmup: 3 # é".encode("latin-1"))
    assert "not in" in cli("fit", "--model", tmp_path / "model.yaml")[2]
    assert "model has no value" in cli("fit", "--config", "{model: null}")[2]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_config_is_read_in_its_own_encoding(cli, config, encoding):
    file = config()
    file.write_text(f"# ρ\n{file.read_text()}", encoding)
    assert yaml.safe_load(cli("fit", "--config", file, "--print_config")[1])["data"]["patch_size"] == 24


def test_configs_add_up_and_flags_reach_any_depth(cli, config, tmp_path):
    noise = {"class_path": "deepinv.physics.GaussianNoise", "init_args": {"sigma": 0.1}}
    physics = {"class_path": "deepinv.physics.Inpainting", "init_args": {"mask": 0.5, "noise_model": noise}}
    (tmp_path / "section.yaml").write_text("contractive: {knots: 5}")
    (tmp_path / "second.yaml").write_text("model: section.yaml")
    configs = ["--config", config(model={"physics": physics}), "-c", tmp_path / "second.yaml"]
    configs += ["-c", "model: {warmup: 3}"]
    flag = "--model.physics.init_args.noise_model.init_args.sigma"
    model = yaml.safe_load(cli("fit", *configs, flag, "51/255", "--print_config")[1])["model"]
    noise["init_args"]["sigma"] = 0.2
    assert model["physics"] == physics and model["warmup"] == 3
    assert (model["contractive"]["channels"], model["contractive"]["knots"]) == ([8], 5)


@pytest.mark.parametrize("flag", ["--trainer.fast_dev_run=true", "--trainer.enable_checkpointing=false"])
def test_a_trial_run_saves_nothing(cli, config, tmp_path, flag):
    assert cli("fit", "--config", config(), flag)[0] == 0 and not list(tmp_path.rglob("*.ckpt"))


@pytest.mark.slow
def test_the_demo_collapses_and_is_cured(cli, tmp_path):
    status, out, _ = cli("demo", "--out", tmp_path)
    assert status == 0 and str(tmp_path / "demo.png") in out and (tmp_path / "demo.png").exists()
    scores = {name: float(value) for name, value in map(str.split, out.splitlines()[-5:])}
    assert scores["vanilla_final_psnr"] <= scores["vanilla_peak_psnr"] - 3
    assert scores["stabilized_final_psnr"] >= max(scores["anchor_psnr"] + 0.3, scores["vanilla_peak_psnr"] - 0.2)
    assert scores["restore_psnr"] > scores["anchor_psnr"]
