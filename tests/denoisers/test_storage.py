import json
import math
import os
from pathlib import Path

import pytest
import safetensors.torch
import torch

import costa
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.storage import describe, read_denoiser
from costa.operators.convolution.circular import FourierData, first_row
from costa.solvers.schedule import Schedule

FIXTURES = Path(__file__).parents[1] / "fixtures"
COMPACT = ["compact-v1.safetensors", "compact-v2.safetensors", "compact-v2-scale-free.safetensors"]


@pytest.mark.parametrize("name", ["contractive-v1.ckpt", "contractive-v1.safetensors", *COMPACT])
def test_files_of_every_released_format_give_the_same_output(name):
    x = torch.linspace(0, 9, 192).sin().abs().view(1, 3, 8, 8)
    expected = json.loads((FIXTURES / "outputs.json").read_text())[name]
    assert costa.load_denoiser(FIXTURES / name)(x, 0.05).flatten()[::16].tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", COMPACT)
def test_compact_files_of_every_format_give_the_same_schedule(name):
    x = torch.linspace(0, 9, 192).sin().abs().view(1, 3, 8, 8)
    data = FourierData(first_row(torch.full((1, 1, 3, 3), 1 / 9), 8, 8), 1, x)
    schedule = Schedule(costa.load_denoiser(FIXTURES / name), data, torch.tensor([0.02]))
    for _ in range(schedule.steps):
        x = schedule(x)
    expected = json.loads((FIXTURES / "outputs.json").read_text())[f"schedule of {name}"]
    assert x.flatten()[::16].tolist() == pytest.approx(expected, abs=1e-4)


def test_export_keeps_weights_config_and_metrics_and_overwrites_nothing(cli, tmp_path):
    output, source = tmp_path / "shared.safetensors", FIXTURES / "contractive-v1.ckpt"
    assert cli("export", source, "-o", output)[0] == 0
    (original, header), (copy, copied_header) = read_denoiser(source), read_denoiser(output)
    assert copied_header == header and header["metrics"]
    assert all(torch.equal(a, b) for a, b in zip(original.parameters(), copy.parameters(), strict=True))
    assert f"{original.kappa:.4f}" in output.with_suffix(".md").read_text()
    status, _, error = cli("export", source, "-o", output)
    assert status == 1 and "--overwrite" in error


def written(path, header=None, **tensors):
    denoiser = ContractiveDenoiser()
    metadata = {"costa": json.dumps(describe(denoiser) | (header or {}))}
    safetensors.torch.save_file(denoiser.state_dict() | tensors, path, metadata)
    return path


@pytest.mark.parametrize(
    ("header", "tensors", "message"),
    [
        ({"format_version": 99}, {}, "upgrade costa"),
        ({"format_version": None}, {}, "not written by costa"),
        ({"config": {"channels": [8]}}, {}, "do not fit"),
        ({}, {"tau_logit": torch.tensor(math.nan)}, "NaN"),
    ],
)
def test_unusable_files_are_refused(tmp_path, header, tensors, message):
    with pytest.raises(costa.CostaError, match=message):
        costa.load_denoiser(written(tmp_path / "x.safetensors", header, **tensors))


@pytest.mark.parametrize("name", ["contractive-v1.ckpt", "contractive-v1.safetensors"])
@pytest.mark.parametrize("kept", [0, 0.1, 0.9])
def test_truncated_files_are_refused(tmp_path, name, kept):
    content = (FIXTURES / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(costa.CostaError, match="truncated"):
        costa.load_denoiser(tmp_path / name)


def test_a_foreign_checkpoint_is_refused(tmp_path):
    torch.save({"state_dict": {"weight": torch.ones(1)}}, tmp_path / "other.ckpt")
    with pytest.raises(costa.CostaError, match="not written by costa"):
        costa.load_denoiser(tmp_path / "other.ckpt")


def test_loading_never_runs_code_from_the_file(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"costa": MakesAFolder()}, tmp_path / "x.ckpt")
    with pytest.raises(costa.CostaError, match="more than weights"):
        costa.load_denoiser(tmp_path / "x.ckpt")
    assert not (tmp_path / "ran").exists()


def test_loading_leaves_the_random_state_alone():
    before = torch.get_rng_state()
    costa.load_denoiser("v1c")
    assert torch.equal(before, torch.get_rng_state())


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(costa.CostaError, match=r"anchor, compact, counted, v1c.*drunet"):
        costa.load_denoiser("drunett")
