import os

import pytest
import torch

from costa.training.objectives.denoising import Denoising

draw = Denoising.draw


def where_and_what(batch, settings):
    return draw(batch, settings) | {"process": os.getpid(), "seeds": torch.tensor(batch["seeds"])}


@pytest.mark.slow
def test_an_objectives_draw_runs_in_the_workers_and_arrives_with_its_batch(cli, config, monkeypatch):
    batches, loss = [], Denoising.loss
    monkeypatch.setattr(Denoising, "draw", staticmethod(where_and_what))
    monkeypatch.setattr(Denoising, "loss", lambda self, batch, step: batches.append(batch) or loss(self, batch, step))
    assert cli("fit", "--config", config(data={"workers": 1}, trainer={"max_steps": 2}))[0] == 0 and len(batches) == 2
    for batch in batches:
        assert batch["drawn"]["process"] != os.getpid() and batch["drawn"]["seeds"].tolist() == batch["seeds"]
