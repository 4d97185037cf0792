import json

import numpy as np
import pytest
from scipy import ndimage

from costa.restoration.files.large import job, layout


@pytest.fixture(scope="session")
def volume():
    """Photons on an offset, blurred by gaussian:1,1,1. With --block 20000 it is four blocks."""
    rng = np.random.default_rng(0)
    scene = 20 + 3e4 * (rng.random((6, 72, 80)) < 0.004)
    return (100 + rng.poisson(ndimage.gaussian_filter(scene, 1.0))).astype(np.uint16)


@pytest.fixture
def restore(cli):
    """Gives the record of a run that must succeed."""

    def call(source, output, *flags, kernel="gaussian:1,1,1"):
        status, printed, errors = cli("restore", source, "-o", output, "--kernel", kernel, "--json", *flags)
        assert status == 0, errors
        return json.loads(printed)

    return call


@pytest.fixture
def by_region(monkeypatch):
    """Every file counts as large, and is written in several cells."""
    monkeypatch.setattr(job, "LARGE_PLANE", 0)
    monkeypatch.setattr(layout, "VOLUME_CELL", (4, 32, 48))
    monkeypatch.setattr(layout, "PLANE_CELL", (1, 32, 48))
    monkeypatch.setattr("costa.restoration.files.large.target.VOLUME_CHUNK", (4, 32, 48))
    monkeypatch.setattr("costa.restoration.files.large.target.PLANE_CHUNK", (1, 32, 48))


@pytest.fixture
def unsolved(monkeypatch):
    """In place of the restorer, y itself. The result must then be the input, whatever the blocks and cells."""
    import torch

    from costa.restoration.result import Restoration

    calls = []

    def identity(m, method):
        calls.append(m)
        x, one, trace = m.unit.outward(m.operator.enlarged(m.y)), torch.ones(1), torch.zeros(1, 1)
        return Restoration(x, x, trace, trace, one, one, m.unit.span * m.level, 1, {"solver": "counted"})

    monkeypatch.setattr("costa.restoration.pipeline.solve_counted", identity)
    monkeypatch.setattr("costa.restoration.pipeline.solve_block", identity)
    return calls
