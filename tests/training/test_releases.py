"""A checkpoint, an export and a config of each release, made with that release's own code."""

import json
from pathlib import Path

import pytest
import torch
import yaml

import costa
from costa.denoisers.storage import read_stored

FIXTURES = Path(__file__).parents[1] / "fixtures"
OUTPUTS = json.loads((FIXTURES / "outputs.json").read_text())
# The compact run grew from a checkpoint that is gone, for the objective `restorer`.
releases = pytest.mark.parametrize(
    ("weights", "config"),
    [
        ("contractive-v1", "config-v1.yaml"),
        ("compact-v2-trained", "config-v1-compact.yaml"),
        ("pyramid-v3-trained", "config-v1-pyramid.yaml"),
    ],
    ids=["1da5beb", "1c830e0", "4932b33"],
)
pytestmark = pytest.mark.filterwarnings("ignore:.* is gone")


@pytest.fixture
def here(photos, tmp_path):
    return ["--data.root", photos, "--trainer.default_root_dir", tmp_path]


@releases
@pytest.mark.parametrize("suffix", [".ckpt", ".safetensors"])
def test_weights_give_the_output_that_their_release_gave(weights, config, suffix):
    file, x = FIXTURES / f"{weights}{suffix}", torch.linspace(0, 9, 192).sin().abs().view(1, 3, 8, 8)
    expected = OUTPUTS[file.name]
    for denoiser in (costa.load_denoiser(file), costa.DenoiserTraining.load_from_checkpoint(file)):
        assert denoiser(x, 0.05).flatten()[::16].tolist() == pytest.approx(expected, abs=1e-5)


@releases
@pytest.mark.slow
def test_a_run_resumes_with_its_config_and_then_with_the_config_that_this_wrote(cli, here, tmp_path, weights, config):
    before = read_stored(checkpoint := FIXTURES / f"{weights}.ckpt")[0]
    for more, (settings, source) in enumerate([(FIXTURES / config, checkpoint), (tmp_path / "config.yaml", "last")], 1):
        steps = before["steps"] + more
        assert cli("fit", "--config", settings, "--ckpt_path", source, *here, "--trainer.max_steps", steps)[0] == 0
        after = read_stored(tmp_path / "last.ckpt")[0]
        assert after["steps"] == steps and before["config"].items() <= after["config"].items()
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["format_version"] == 2


@releases
@pytest.mark.slow
def test_validate_gives_the_figure_that_the_release_gave(cli, here, weights, config):
    file = FIXTURES / f"{weights}.safetensors"
    words = cli("validate", "--config", FIXTURES / config, "--ckpt_path", file, *here)[1].replace("│", " ").split()
    figure = float(words[words.index("val/psnr_sigma15") + 1])
    assert figure == pytest.approx(OUTPUTS[f"validation of {file.name}"], abs=0.01)


def test_a_newer_config_is_refused(cli):
    assert "upgrade costa" in cli("fit", "--config", "{format_version: 3, model: {new: 1}}")[2]
