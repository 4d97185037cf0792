import json

import pytest


@pytest.fixture
def restore(cli):
    """Runs the command, which must succeed, and gives its record."""

    def run(line):
        status, printed, errors = cli("restore", *line.split(), "--json")
        assert status == 0, errors
        return json.loads(printed)

    return run


@pytest.fixture
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
