import json

import pytest
import torch

from costa.restoration.files import restoring
from costa.restoration.result import Details, Restoration


@pytest.fixture
def solved(monkeypatch, tmp_path):
    """In place of the solver, something that doubles the light. The list gets each measurement."""
    calls = []

    def double(m, method, shared=None):
        calls.append(m)
        x = 2 * m.operator.enlarged(m.y.nan_to_num(0))
        return Restoration(
            x=x,
            p=x,
            residual=torch.zeros_like(m.y),
            noise=torch.ones(1),
            iterations=8,
            settings={"solver": "double"},
            details=Details(inspected=m),
        )

    monkeypatch.setattr(restoring, "restore_measurement", double)
    monkeypatch.chdir(tmp_path)
    return calls


@pytest.fixture
def restore(cli, solved):
    """Runs the command, which must succeed, and gives its record."""

    def run(line):
        status, out, error = cli("restore", *line.split(), "--json")
        assert status == 0, error
        return json.loads(out)

    return run
