"""Weights name no code that is imported or called. A config builds only the classes that its keys take."""

import contextlib
import sys
from pathlib import Path

import pytest
import torch
import yaml

import costa
from costa.class_specs import built
from costa.denoisers.storage import read_stored, save_state

FIXTURES = Path(__file__).parents[1] / "fixtures"
THEIRS = {"class_path": "stranger.Network"}
INSIDE_A_PHYSICS = {"class_path": "deepinv.physics.Denoising", "init_args": {"noise_model": THEIRS}}


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Whether the module `stranger`, which lies on the path, has been imported."""
    (tmp_path / "stranger.py").write_text("from torch.nn import PReLU as Network")
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda: "stranger" in sys.modules
    sys.modules.pop("stranger", None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "planted",
    [
        {"objective_options": {"x": THEIRS}},
        {"physics": INSIDE_A_PHYSICS, "physics_generator": THEIRS, "loss": [THEIRS], "denoiser": THEIRS},
        {"denoiser": "python:stranger:Network", "anchor": "python:stranger:Network", "architecture": {"x": THEIRS}},
        {"_instantiator": "stranger.Network", "_class_path": "stranger.Network"},
    ],
    ids=["options", "parts", "names", "lightning"],
)
def test_weights_import_nothing_by_any_route(cli, config, tmp_path, imported, planted):
    checkpoint = torch.load(FIXTURES / "contractive-v1.ckpt")
    recipe = {"objective": "denoising"} | planted
    checkpoint["costa"] |= {"recipe": recipe, "validation": {"data.resize": None, "trainer.logger": THEIRS}}
    checkpoint |= dict.fromkeys(("hyper_parameters", "hparams", "datamodule_hyper_parameters"), recipe)
    torch.save(checkpoint, ckpt := tmp_path / "theirs.ckpt")
    header, state = read_stored(ckpt)
    save_state(state, header, export := tmp_path / "theirs.safetensors")
    run = config(model={"contractive": {"channels": [4], "knots": 11}}, trainer={"max_steps": 11})
    for file in (ckpt, export):
        for command in ("validate --ckpt_path", "test --ckpt_path", "fit --ckpt_path", "fit --model.weights"):
            cli(*command.split(), file, "--config", run)
        assert cli("export", file, "-o", tmp_path / "again.safetensors", "--overwrite")[0] == 0
        with contextlib.suppress(costa.CostaError):
            costa.DenoiserTraining.load_from_checkpoint(file)
    assert not imported()


def test_a_config_may_name_a_network_of_its_owners(imported):
    assert isinstance(costa.DenoiserTraining(denoiser=THEIRS).denoiser, torch.nn.PReLU) and imported()


@pytest.mark.slow
@pytest.mark.parametrize(
    "place",
    [
        lambda call: {"model": {"physics": call}},
        lambda call: {"model": {"physics": INSIDE_A_PHYSICS | {"init_args": {"noise_model": call}}}},
        lambda call: {"model": {"loss": [call]}},
        lambda call: {"model": {"denoiser": call}},
        lambda call: {"model": {"objective_options": {"x": call}}},
        lambda call: {"evaluation": {"images": "held", "problem": {"kernel": None, "physics": call}}},
        lambda call: {"trainer": {"callbacks": [call]}},
        lambda call: {"trainer": {"callbacks": [{"class_path": "LambdaCallback", "init_args": {"setup": call}}]}},
    ],
    ids=["physics", "its argument", "loss", "denoiser", "options", "evaluation", "callback", "its function"],
)
def test_a_training_config_cannot_call_a_function(cli, config, tmp_path, place):
    call = {"class_path": "numpy.savetxt", "init_args": {"fname": str(tmp_path / "ran"), "X": [1]}}
    status, _, error = cli("fit", "--config", config(**place(call)))
    assert status == 1 and "costa: error" in error and not (tmp_path / "ran").exists()


def test_an_evaluation_config_cannot_call_a_function(cli, photos, tmp_path):
    call = {"class_path": "numpy.savetxt", "init_args": {"fname": str(tmp_path / "ran"), "X": [1]}}
    content = {"datasets": [str(photos / "held")], "problems": {"p": {"physics": call}}, "methods": ["start"]}
    (tmp_path / "theirs.yaml").write_text(yaml.safe_dump(content | {"crop": 32}))
    status, _, error = cli("evaluate", "--config", tmp_path / "theirs.yaml", "--out", tmp_path / "out")
    assert status == 1 and "subclass of LinearPhysics" in error and not (tmp_path / "ran").exists()


def test_an_argument_is_built_as_its_annotation_allows():
    noise = {"class_path": "deepinv.physics.GaussianNoise", "init_args": {"rng": {"class_path": "torch.Generator"}}}
    assert isinstance(built(noise, "noise").rng, torch.Generator)
    noise["init_args"]["rng"] = {"class_path": "threading.Thread"}
    with pytest.raises(costa.CostaError, match=r"noise\.rng takes a subclass"):
        built(noise, "noise")
