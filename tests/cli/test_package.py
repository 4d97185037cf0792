import ast
import os
import shutil
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
LAYERS = [
    {"napari_plugin"},
    {"cli"},
    {"training"},
    {"evaluation"},
    {"simulation"},
    {"restoration"},
    {"blind"},
    {"diagnosis"},
    {"solvers", "stabilizer", "baselines"},
    {"measurement"},
    {"operators"},
    {"denoisers", "images", "datasets"},
]


def imported_after(code):
    listing = subprocess.check_output([sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"], text=True)
    return set(listing.split())


def test_help_imports_nothing_heavy():
    code = "from costa.cli.main import run\ntry: run(['restore', '--help'])\nexcept SystemExit: pass"
    assert not imported_after(code) & {"torch", "deepinv", "numpy"}


@pytest.mark.slow
def test_the_stabilizer_needs_neither_lightning_nor_wandb():
    assert not imported_after("import costa; costa.Anchor, costa.stabilize, costa.load_denoiser") & {
        "lightning",
        "wandb",
    }


@pytest.mark.slow
def test_the_command_imports_no_qt(tmp_path):
    np.save(source := tmp_path / "a.npy", np.random.default_rng(0).random((16, 16)))
    line = ["restore", str(source), "-o", str(tmp_path / "b.npy"), "--crop", "2:9,3:9", "--report"]
    imported = imported_after(f"from costa.cli.main import run; assert run({line}) == 0")
    assert not imported & {"napari", "magicgui", "qtpy", "PyQt5", "PyQt6", "PySide6"}


def test_imports_point_one_way():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    for file in ROOT.glob("costa/*/**/*.py"):
        modules = [node.module for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)]
        used = {module.split(".")[1] for module in modules if module.startswith("costa.")} & depth.keys()
        assert all(depth[name] >= depth[file.relative_to(ROOT).parts[1]] for name in used), file


def test_no_modules_import_each_other_in_a_cycle():
    """Imports inside functions count too. Those for the type checker alone do not."""
    files = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in ROOT.glob("costa/**/*.py")}

    def imports(node):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif not (isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"):
            for child in ast.iter_child_nodes(node):
                yield from imports(child)

    graph = {name: set(imports(ast.parse(file.read_text()))) & files.keys() for name, file in files.items()}
    assert set(TopologicalSorter(graph).static_order()) == files.keys()


@pytest.mark.slow
def test_the_wheel_works_away_from_the_checkout(tmp_path, photos):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "runs", "data", "build"))
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source], check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    root = shutil.copytree(photos, tmp_path / "data")
    for name, folder in {"BSD400": "train", "BSD32": "held", "CBSD10": "held"}.items():
        shutil.copytree(root / folder, root / name)
    small = "--data.validation_crop=32 --evaluation.crop=32 --evaluation.iterations=2"
    commands = [
        f"fit --config anchor --trainer.max_steps=1 --trainer.logger=false {small}",
        "export runs/anchor/last.ckpt -o mine.safetensors",
        f"validate --ckpt_path mine.safetensors {small}",
    ]
    code = (
        "import costa, costa.cli.main; [costa.load_denoiser(name) for name in ('v1c', 'anchor', 'compact')]\n"
        "import npe2; assert npe2.PluginManifest.from_distribution('costa').contributions.widgets\n"
        f"assert not any(costa.cli.main.run(command.split()) for command in {commands}); print(costa.__file__)"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "COSTA_DATA": str(root)}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)
    assert output.splitlines()[-1].startswith(str(tmp_path)) and (tmp_path / "site/costa/py.typed").exists()
    assert "napari.manifest" in next(tmp_path.glob("site/*.dist-info/entry_points.txt")).read_text()
    assert {file.name for file in tmp_path.glob("runs/costa/validate/*")} == {"pnp-1.csv", "pnp-1.png"}
    shipped, own = (
        {f.relative_to(top) for f in top.rglob("*.yaml")} for top in (tmp_path / "site/costa/configs", ROOT / "configs")
    )
    assert shipped == own


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
@pytest.mark.slow
def test_notebooks_run_and_draw(file, tmp_path, monkeypatch):
    monkeypatch.setenv("STEPS", "1")  # of the notebook that trains
    notebook = NotebookClient(nbformat.read(file, 4), timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
