import os
from pathlib import Path

import lightning.pytorch  # noqa: F401  Imported inside a test, it would log to that test's stream for good.
import pytest
import torch
from hypothesis import settings

settings.register_profile("costa", deadline=None, derandomize=True, max_examples=20, database=None)
settings.load_profile("costa")


def pytest_collection_modifyitems(items):
    """The longest tests are among those on real data. Starting them first keeps both workers busy to the end."""
    items.sort(key=lambda item: "real_data" not in item.fixturenames)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA GPU")


@pytest.fixture(scope="session")
def real_data():
    root = Path(os.environ.get("COSTA_DATA", "data"))
    if not all((root / name).is_dir() for name in ("BSD32", "CBSD10", "kernels", "weights")):
        pytest.skip("COSTA_DATA does not name a folder with the data sets and third-party weights")
    return root.resolve()


@pytest.fixture(scope="session")
def photo():
    """A real 96×96 photograph, (1, 3, 96, 96)."""
    from skimage import data

    return torch.from_numpy(data.astronaut()[60:156, 176:272]).permute(2, 0, 1)[None].contiguous() / 255


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """A data root with five training images and three, an odd number, held out."""
    from PIL import Image
    from skimage import data

    root, coffee = tmp_path_factory.mktemp("photos"), data.coffee()
    for name, count, top in (("train", 5, 100), ("held", 3, 200)):
        (root / name).mkdir()
        for index in range(count):
            Image.fromarray(coffee[top : top + 36, 150 + 50 * index :][:, :48]).save(root / name / f"{index}.png")
    return root


@pytest.fixture
def cli(capsys):
    """Runs `costa` in this process, and gives its exit status, output and errors."""
    from costa.cli.main import run

    def call(*arguments):
        try:
            status = run([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture(autouse=True)
def no_accounts(monkeypatch):
    """No test may reach a developer's W&B account."""
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")


@pytest.fixture(autouse=True)
def seeded_torch():
    """Or what a test draws would depend on the tests that its worker ran before it."""
    torch.manual_seed(0)
