import json

import numpy as np
import pytest
from scipy import ndimage

from costa.restoration.files import image_source
from costa.restoration.files.sinks import layout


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
    monkeypatch.setattr(image_source, "LARGE_PLANE", 0)
    monkeypatch.setattr(layout, "VOLUME_CELL", (4, 32, 48))
    monkeypatch.setattr(layout, "PLANE_CELL", (32, 48))
    monkeypatch.setattr("costa.restoration.files.sinks.target.VOLUME_CHUNK", (4, 32, 48))
    monkeypatch.setattr("costa.restoration.files.sinks.target.PLANE_CHUNK", (1, 32, 48))


@pytest.fixture
def unsolved(monkeypatch):
    """In place of the restorer, y itself. The result must then be the input, whatever the blocks and cells."""

    from costa.restoration.result import Restoration
    from costa.restoration.solving.restorers import RESTORERS

    calls = []

    def identity(m, method):
        calls.append(m)
        x = m.unit.outward(m.operator.enlarged(m.y))
        return Restoration(x=x, p=x, noise=m.unit.span * m.level, iterations=1, settings={"solver": "counted"})

    for restorer in RESTORERS.values():
        monkeypatch.setattr(type(restorer), "solve", staticmethod(identity))
    return calls
