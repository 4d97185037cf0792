import nibabel
import numpy as np
import pytest
import torch

from costa.denoisers.storage import read_denoiser
from costa.linalg import norm
from costa.training.objectives import everything
from costa.training.objectives.everything import KINDS, Everything
from costa.training.objectives.objective import Settings
from costa.training.problems import blurred, physics
from costa.training.problems.scans import scan, slices_of

SETTINGS = Settings("log", 0.1, 0.0, 0.0, (), "anchor", Everything.Options())


def drawn_of(kind, seed, photo, monkeypatch):
    monkeypatch.setattr(everything, "KINDS", {kind: (1.0, *KINDS[kind][1:])})
    patches = (255 * torch.cat([photo, photo.flip(3)])).byte().permute(0, 2, 3, 1)
    return Everything.draw({"patches": patches, "seeds": [seed, seed + 9], "shared_seed": seed}, SETTINGS)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_of_each_kind_explains_its_measurements(photo, monkeypatch, kind, seed):
    drawn = drawn_of(kind, seed, photo, monkeypatch)
    data, level, clean, *_ = (blurred if kind in blurred.KINDS else physics).pose(drawn)
    misfit = norm(data.forward(clean) - data.y).flatten() / data.y[0].numel() ** 0.5
    assert clean.shape == data.backprojection.shape and (misfit < 4 * level + 0.003).all()
    assert data.is_in_phase == (kind == "mri")


@pytest.mark.parametrize("kind", ["projections", "single_pixel", "tomography", "mri"])
def test_mixed_precision_leaves_the_physics_exact(photo, monkeypatch, kind):
    drawn, found = drawn_of(kind, 0, photo, monkeypatch), []
    for mixed in (False, True):
        with torch.autocast("cpu", enabled=mixed):
            data, _, clean, *_ = physics.pose(drawn)
            found.append(data.proximal(30 / data.lipschitz)(clean / 2))
    assert torch.allclose(*found, atol=1e-5)


def test_scans_come_from_folders_and_from_every_axis_of_a_volume(photos, tmp_path):
    volume = np.zeros((20, 24, 28), np.uint8)
    volume[5:15, 6:18, 7:21] = 200
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), file := tmp_path / "head.nii.gz")
    assert len(slices_of(str(file))) == 10 + 12 + 14 and len(slices_of(str(photos / "held"))) == 3
    for name in (file, photos / "held"):
        x = scan((str(name),), 32, np.random.default_rng(0))
        assert x.shape == (1, 1, 32, 32) and x.min() >= 0 and x.max() == pytest.approx(1)


@pytest.mark.slow
def test_the_pyramid_is_trained_on_everything_and_then_restores(cli, config, tmp_path, photos):
    model = {"kind": "pyramid", "pyramid": {"widths": [8, 8], "blocks": [1, 1], "steps": 2}, "loss": "log"}
    model |= {"objective": "everything", "denoising_weight": 0.5, "ema": 0.9}
    model["objective_options"] = {"scans": [str(photos / "held")]}
    file = config("run", model=model, data={"patch_size": 72}, trainer={"max_steps": 6, "limit_val_batches": 0})
    assert cli("fit", "--config", file)[0] == 0
    network, header = read_denoiser(weights := tmp_path / "run" / "last.ckpt")
    assert header["kind"] == "pyramid" and network.plan.layers.output.weight.any() and header["data"][-1] == "held"
    arguments = photos / "held" / "0.png", "-o", tmp_path / "out.png", "--kernel", "gaussian:1", "--denoiser", weights
    assert cli("restore", *arguments)[0] == 0
