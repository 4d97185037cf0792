import csv

import pytest
import yaml

from costa.config_files import find_config, load_config, shipped_configs
from costa.evaluation.tables import write_csv

DOUBLING = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(25))
CHAIN = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000))


@pytest.mark.parametrize("command", ["fit", "evaluate", "sweep"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("# only a comment\n", "is empty"),
        ("- a list\n", "keys and values"),
        ("data: " + "[" * 5000 + "]" * 5000, "nested more than 32"),
        ("data: &again [*again]", "nested more than 32"),
        (CHAIN, "nested more than 32"),
        (DOUBLING, "100,000 values"),
        ("#" * 1_000_001, "1 MB"),
        ("seed: " + "9" * 5000, "not valid YAML"),
    ],
    ids=["empty", "comment", "list", "deep", "recursive", "chain", "doubling", "large", "digits"],
)
def test_a_config_that_cannot_be_one_gets_a_short_error(cli, tmp_path, command, text, message):
    (tmp_path / "config.yaml").write_text(text)
    status, _, error = cli(command, "--config", tmp_path / "config.yaml")
    assert status == 1 and message in error and len(error) < 700


@pytest.mark.slow
def test_flags_and_partial_configs_have_the_same_limits(cli, tmp_path):
    deep = "{a: " * 2000 + "1" + "}" * 2000
    (tmp_path / "model.yaml").write_text(deep)
    for flag in (f"--model={deep}", f"--config={deep}", f"--model={tmp_path / 'model.yaml'}"):
        status, _, error = cli("fit", flag)
        assert status == 1 and "nested more than 32" in error and len(error) < 700


def test_aliases_are_fine_in_moderation(tmp_path):
    (tmp_path / "config.yaml").write_text("a: &a {b: [1]}\nc: {<<: *a}\nd: [*a, *a]")
    assert load_config(tmp_path / "config.yaml") == {"a": {"b": [1]}, "c": {"b": [1]}, "d": [{"b": [1]}] * 2}


def test_a_name_finds_a_shipped_config_unless_a_file_has_it(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "anchor").mkdir()
    assert find_config("anchor", "fit") == find_config("configs/anchor.yaml", "fit") == shipped_configs()["anchor"]
    assert find_config("quick", "sweep") == find_config("sweep/quick", "sweep") != find_config("quick", "evaluate")
    (tmp_path / "v1c").write_text("seed_everything: 1")
    assert find_config("v1c", "fit").resolve() == tmp_path / "v1c"
    assert "such as anchor" in cli("fit", "--config", "ankor")[2]


def test_every_config_that_makes_an_anchor_runs_the_callback():
    configs = {name: yaml.safe_load(file.read_text()) for name, file in shipped_configs().items()}
    whole_runs = {name: each for name, each in configs.items() if "default_root_dir" in each.get("trainer", {})}
    for name, config in whole_runs.items():
        model = config.get("model", {})
        other = model.get("objective") in ("schedule", "everything", "counted", "converged")
        assert (
            other
            or "compact" in (model.get("kind"), model.get("weights"))
            or config["evaluation"]["images"] == "CBSD10"
        ), name
    assert {"anchor", "stages", "variants/v0a"} <= whole_runs.keys()


def test_names_that_look_like_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1.png", "+a", "-b", "@c", "\t=d"]
    write_csv([{"=name": name, "plain": "a-b", "gain": -0.5} for name in names], tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert [row["'=name"] for row in rows] == [f"'{name}" for name in names]
    assert {(row["plain"], row["gain"]) for row in rows} == {("a-b", "-0.5")}
