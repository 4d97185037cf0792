"""A file that goes by region gives what one in memory gives, and its job survives."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from costa.images.reading import read_stack
from costa.restoration.files import restoring, sampling

BLOCKS = ("--block", 20000)


@pytest.mark.slow
def test_by_region_it_is_the_same_pipeline(tmp_path, volume, restore, request):
    np.save(tmp_path / "a.npy", volume)
    held = restore(tmp_path / "a.npy", tmp_path / "held.npy", "--dtype", "float32", *BLOCKS)
    request.getfixturevalue("by_region")
    streamed = restore(tmp_path / "a.npy", tmp_path / "streamed.npy", "--dtype", "float32", *BLOCKS)
    assert streamed["tiles"] == held["tiles"] > 2 and streamed["notes"] == held["notes"]
    assert streamed["noise"] == pytest.approx(held["noise"], rel=1e-4) and streamed.keys() == held.keys()
    first, second = (np.load(tmp_path / name) for name in ("held.npy", "streamed.npy"))
    assert np.abs(first - second).max() < 1e-3 * first.max() and first.max() > 2 * volume.max()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "held.npy", "streamed.npy"]


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian:1,1,1", "gaussian:1"])
@pytest.mark.parametrize("name", ["b.npy", "b.tif", "b.ome.zarr"])
def test_blocks_and_cells_add_up_with_every_plane_in_its_place(
    tmp_path, volume, restore, by_region, unsolved, name, kernel
):
    if "zarr" in name:
        pytest.importorskip("zarr")
    stack = np.stack([np.stack([volume[:3] + 7 * t + 50 * c for c in range(2)], 1) for t in range(2)])
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "um", "finterval": 2}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata=metadata, resolution=(10, 10))
    record = restore(tmp_path / "a.tif", tmp_path / name, "--block", 12000, kernel=kernel)
    result = read_stack(tmp_path / name)
    np.testing.assert_array_equal(result.array(), stack.swapaxes(1, 2) if "zarr" in name else stack, strict=True)
    assert record["planes"][-1]["place"] == ({"T": 1, "C": 1} if record["volumes"] else {"T": 1, "Z": 2, "C": 1})
    if name != "b.npy":
        assert (result.acquisition.spacing, result.acquisition.interval) == ((0.3, 0.1, 0.1), 2)
        assert result.arrangement.axes == ("TCZ" if "zarr" in name else "TZC")


def test_missing_pixels_stay_missing_when_enlarged(tmp_path, volume, restore, by_region, unsolved):
    holed = volume.astype(np.float32)
    holed[:, :60, :60] = -9999
    np.save(tmp_path / "a.npy", holed)
    record = restore(tmp_path / "a.npy", tmp_path / "b.npy", "--scale", 2, "--block", 50000)
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), holed.repeat(2, 1).repeat(2, 2), rtol=1e-5)
    assert record["tiles"] > 1 and any("no data" in note for note in record["notes"])


@pytest.fixture
def tissue(tmp_path, monkeypatch):
    """A volume that is only sampled."""
    monkeypatch.setattr(sampling, "WHOLE", 0)
    monkeypatch.setattr(sampling, "VOLUME_WINDOWS", (6, (5, 40, 40)))
    light = 30 + 300 * np.sin(np.arange(160) / 5).clip(0) ** 2 * np.ones((5, 160, 1))
    return 100 + np.random.default_rng(0).poisson(light).astype(np.float32)


def detectors(calls):
    return {
        (round(m.noise.line[0] * m.unit.span**2, 12), round(m.unit.offset + m.unit.span * m.lower_bound, 6))
        for m in calls
    }


@pytest.mark.slow
def test_all_blocks_take_the_noise_and_the_lower_bound_of_the_samples(tmp_path, tissue, restore, by_region, unsolved):
    np.save(tmp_path / "a.npy", tissue.astype(np.uint16))
    record = restore(tmp_path / "a.npy", tmp_path / "b.npy", *BLOCKS)
    assert len(unsolved) > 8 and len(detectors(unsolved)) == 1
    assert 65535 * record["photon_noise"]["slope"] == pytest.approx(1, rel=0.2)


@pytest.mark.slow
def test_a_block_that_is_darker_than_any_sample_is_not_cut_off(tmp_path, tissue, restore, by_region, unsolved):
    tissue[:, 144:156, 4:16] -= tissue[:, 144:156, 4:16].mean(0) - 20
    np.save(tmp_path / "a.npy", tissue.clip(0).astype(np.uint16))
    restore(tmp_path / "a.npy", tmp_path / "b.npy", *BLOCKS)
    lower_bounds = [65535 * lower_bound for _, lower_bound in detectors(unsolved)]
    assert min(lower_bounds) < 21 and max(lower_bounds) > 60


@pytest.fixture
def interrupted(tmp_path, volume, cli, by_region, unsolved, monkeypatch):
    """Runs the command again, after one that stopped at its last block."""
    np.save(tmp_path / "a.npy", volume)
    solve = restoring.restore_measurement

    def again(*flags, kernel="gaussian:1,1,1"):
        return cli("restore", tmp_path / "a.npy", "-o", tmp_path / "b.npy", "--kernel", kernel, *BLOCKS, *flags)

    assert again()[0] == 0
    again.blocks = len(unsolved)
    assert again.blocks > 2
    (tmp_path / "b.npy").unlink()
    unsolved.clear()

    def dying(*arguments):
        if len(unsolved) == again.blocks - 1:
            raise KeyboardInterrupt
        return solve(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(restoring, "restore_measurement", dying)
        assert again()[0] == 130 and not (tmp_path / "b.npy").exists()
    unsolved.clear()
    return again


def test_only_the_missing_blocks_are_done_after_a_kill(tmp_path, volume, interrupted, unsolved):
    status, _, errors = interrupted()
    assert status == 1 and "--skip-existing to go on" in errors
    with next(tmp_path.glob("*/*/blocks")).with_name("written.jsonl").open("a") as log:
        log.write('\n{"0_0-4_')
    assert interrupted("--skip-existing")[0] == 0 and len(unsolved) == 1
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), volume)
    assert "whose outputs exist" in interrupted("--skip-existing")[2] and not list(tmp_path.glob("*.unfinished"))


def test_a_job_that_goes_on_does_again_what_has_changed_in_the_input(tmp_path, volume, interrupted, unsolved):
    changed = volume.copy()
    changed[2, :3, :3] += 5
    np.save(tmp_path / "a.npy", changed)
    assert interrupted("--skip-existing")[0] == 0 and 2 <= len(unsolved) <= interrupted.blocks
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), changed)


@pytest.mark.parametrize("lost", ["cells", "result", "blocks"])
def test_a_job_that_goes_on_makes_again_what_has_gone_from_its_folder(tmp_path, volume, interrupted, lost):
    (result,) = tmp_path.glob("*.unfinished/*/result.npy")
    if lost == "cells":
        samples = np.load(result, mmap_mode="r+")
        assert samples[1].any()
        samples[1] = 0
        samples.flush()
    for file in {"cells": [], "result": [result], "blocks": list(result.parent.glob("blocks/*.npy"))}[lost]:
        file.unlink()
    assert interrupted("--skip-existing")[0] == 0
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), volume)


@pytest.mark.parametrize("event", ["a second run", "a purge"])
def test_what_happens_to_a_running_job_leaves_its_result_whole(
    tmp_path, volume, cli, by_region, unsolved, monkeypatch, event
):
    pytest.importorskip("zarr")
    np.save(tmp_path / "a.npy", volume)
    command = "restore", tmp_path / "a.npy", "-o", tmp_path / "b.zarr", "--kernel", "gaussian:1", "--overwrite"
    solve, happened = restoring.restore_measurement, []

    def midway(*arguments):
        if len(unsolved) == 4 and not happened:
            happened.append(True)
            if event == "a second run":
                assert "another run is writing" in cli(*command)[2]
            else:
                shutil.rmtree(next(tmp_path.glob("*.unfinished/*/result.zarr/0/1")))
        return solve(*arguments)

    monkeypatch.setattr(restoring, "restore_measurement", midway)
    assert cli(*command)[0] == 0 and happened
    np.testing.assert_array_equal(read_stack(tmp_path / "b.zarr").array(), volume)


@pytest.mark.parametrize("name", ["mask.npy", "mask.png"])
def test_a_mask_and_a_report_serve_a_file_on_disk_as_one_in_memory(tmp_path, volume, restore, request, name):
    spoiled, mask = volume.copy(), np.full(volume.shape if name == "mask.npy" else volume.shape[1:], 255, np.uint8)
    spoiled[:, 30:36, 40:52], mask[..., 30:36, 40:52] = 9000, 0
    np.save(tmp_path / "a.npy", spoiled)
    np.save(tmp_path / name, mask) if name == "mask.npy" else Image.fromarray(mask).save(tmp_path / name)
    flags = "--mask", tmp_path / name, "--dtype", "float32"
    restore(tmp_path / "a.npy", tmp_path / "held.npy", *flags)
    request.getfixturevalue("by_region")
    record = restore(tmp_path / "a.npy", tmp_path / "b.npy", *flags, "--report")
    held, streamed = np.load(tmp_path / "held.npy"), np.load(tmp_path / "b.npy")
    assert np.abs(held - streamed).max() < 1e-3 * held.max() and np.median(streamed[:, 30:36, 40:52]) < 500
    assert Image.open(record["report"]).width > 500


@pytest.mark.parametrize("act", [True, False])
def test_the_kernel_of_a_file_on_disk_can_be_estimated(
    tmp_path, volume, restore, by_region, unsolved, monkeypatch, act
):
    finding = SimpleNamespace(kernel=torch.ones(3, 3) / 9, error=0.1, act=act, is_warning=False, message="", facts=dict)
    monkeypatch.setattr("costa.blind.estimate.find_blur", lambda *_, **__: finding)
    np.save(tmp_path / "a.npy", volume)
    restore(tmp_path / "a.npy", tmp_path / "b.tif", kernel="auto")
    assert [m.blur.kernel.taps.shape[2:] for m in unsolved] == [(3, 3)] * (len(volume) * act)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), volume)


def test_a_job_does_not_go_on_with_other_settings(tmp_path, volume, interrupted, unsolved):
    assert "--noise was None" in interrupted("--skip-existing", "--noise", 0.001)[2]
    assert "the kernel differs" in interrupted("--skip-existing", kernel="gaussian:1,1.1,1")[2]
    assert "settings have changed" in interrupted("--skip-existing", "--boundary", "circular")[2]
    np.save(tmp_path / "a.npy", volume[1:])
    assert "the input differs" in interrupted("--skip-existing")[2] and not unsolved
    np.save(tmp_path / "a.npy", volume + 1)
    assert interrupted("--overwrite")[0] == 0 and len(unsolved) == interrupted.blocks
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), volume + 1)


def test_a_file_past_the_limits_is_told_what_needs_it_whole(tmp_path, cli, volume, monkeypatch, by_region, unsolved):
    monkeypatch.setattr("costa.images.reading.MAX_STACK_PIXELS", 1000)
    np.save(tmp_path / "a.npy", volume)
    status, _, errors = cli("restore", tmp_path / "a.npy", "-o", tmp_path / "b.npy", "--boundary", "circular")
    assert status == 1 and "with --boundary circular" in errors
    assert cli("restore", tmp_path / "a.npy", "-o", tmp_path / "b.npy", "--kernel", "gaussian:1,1,1")[0] == 0
