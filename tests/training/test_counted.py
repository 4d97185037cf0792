import numpy as np
import pytest
import torch

import costa
from costa.operators.convolution.operator import no_blur
from costa.simulation.counted.exposures import expose


@pytest.mark.parametrize("shape", [(1, 24, 24), (6, 16, 16)])
def test_exposures_follow_from_their_seed_and_span_the_doses(shape):
    drawn = [expose(shape, np.random.default_rng(seed)) for seed in range(24)]
    assert all(map(torch.equal, drawn[3], expose(shape, np.random.default_rng(3))))
    assert all(each.y.isfinite().all() and each.clean.min() >= 0 and abs(each.taps.sum() - 1) < 1e-4 for each in drawn)
    peaks = [each.y.max().item() for each in drawn]
    assert max(peaks) > 100 * min(peaks)


@pytest.mark.slow
def test_the_shipped_config_trains_with_no_data_and_its_checkpoint_restores(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("COSTA_DATA", str(tmp_path / "nothing"))
    small = ["--model.counted", '{"widths": [4], "iterations": [2, 2]}', "--data.patch_size", 16]
    short = ["--trainer.max_steps", 2, "--trainer.limit_val_batches", 1, "--trainer.default_root_dir", tmp_path]
    assert cli("fit", "--config", "counted", *small, *short)[0] == 0
    y = torch.poisson(torch.full((1, 1, 16, 16), 20.0))
    result = costa.restore(y, no_blur(y), denoiser=tmp_path / "last.ckpt")
    assert result.settings["solver"] == "counted" and result.x.sum().item() == pytest.approx(y.sum().item(), rel=1e-3)
