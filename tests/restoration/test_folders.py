"""One file's fate is its own, and the command starts anywhere."""

import io
import os
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from costa.restoration.files import restoring

GREY = np.random.default_rng(0).integers(10, 200, (16, 16), np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for name in "abc":
        Image.fromarray(GREY).save(f"in/{name}.png")


@pytest.mark.parametrize(
    ("failure", "cause"),
    [(torch.linalg.LinAlgError("singular"), "LinAlgError: singular"), (torch.OutOfMemoryError(), "not enough memory")],
)
def test_no_failure_stops_a_folder_and_skipping_finishes_it(cli, monkeypatch, tmp_path, failure, cause):
    solve, calls = restoring.restore_measurement, []

    def second_fails(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise failure
        return solve(*arguments)

    monkeypatch.setattr(restoring, "restore_measurement", second_fails)
    status, _, error = cli("restore", "in", "-o", "out")
    assert status == 1 and cause in error and {path.name for path in (tmp_path / "out").iterdir()} == {"a.png", "c.png"}
    assert cli("restore", "in", "-o", "out", "--skip-existing")[0] == 0 and (tmp_path / "out/b.png").exists()
    assert cli("restore", "in", "-o", "out", "--skip-existing")[0] == 0 and len(calls) == 4


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_named_pipe_is_named_and_not_waited_for(cli, tmp_path):
    os.mkfifo("in/b2.png")
    assert "b2.png" in cli("restore", "in", "-o", "out")[2] and len(list((tmp_path / "out").iterdir())) == 3
    assert cli("restore", "in/b2.png", "-o", "x.png")[0] == 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--kernel", ""], "--kernel is empty"),
        (["--kernel", "gaussian:1e-200"], "gaussian"),
        (["--device", "mps"], "float64 that the stabilizer needs): use --device cpu"),
        (["--device", "cuda:99"], "use --device cpu"),
        (["--device", "meta"], "use --device cpu"),
        (["--scale", "0.5"], "at least 1"),
        (["--scale", "nan"], "scale"),
        (["--overwrite", "--skip-existing"], "only one"),
    ],
)
def test_a_bad_flag_is_named_in_one_line(cli, flags, cause):
    status, _, error = cli("restore", "in/a.png", "-o", "x.png", *flags)
    assert status == 1 and cause in error and error.count("\n") == 1


def test_a_console_without_greek_letters_prints_every_line(monkeypatch):
    from costa.cli.main import run

    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run(["restore", "in/a.png", "-o", "σ→.png"]) == 0 and b"\\u03c3" in console.buffer.getvalue()


def test_sampling_moves_the_picture_under_circular_borders_too(cli):
    rows = np.arange(16, dtype=np.float32)
    np.save("spot.npy", 0.1 + 0.8 * np.exp(-((rows - 8) ** 2 + (rows[:, None] - 8) ** 2) / 8))
    for sampling, expected in (("corner", 16), ("centre", 16.5)):
        flags = "--scale", 2, "--boundary", "circular", "--sampling", sampling, "--noise", 0.002
        cli("restore", "spot.npy", "-o", f"{sampling}.npy", *flags)
        light = (np.load(f"{sampling}.npy") - 0.2).clip(0).sum(0)
        assert np.average(np.arange(32), weights=light) == pytest.approx(expected, abs=0.1)
