"""A run replaces its own output, and nothing else."""

import stat
from pathlib import Path

import numpy as np
import pytest
import tifffile

from costa.restoration.files.plan import list_jobs

SPOTS = (100 + np.random.default_rng(0).poisson(30, (2, 16, 16))).astype(np.uint16)
QUICK = "--noise", "0", "--solver", "schedule", "--iterations", "1"


@pytest.fixture(autouse=True)
def in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.tif", "raw/a.tif", "raw/raw/a.tif", "psf.tif", "mask.tif"):
        Path(name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(name, SPOTS[0])


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def store(path, **attributes):
    group = pytest.importorskip("zarr").open_group(path, mode="a", zarr_format=2)
    group.attrs.update(attributes or {"multiscales": [{"axes": list("zyx"), "datasets": [{"path": "0"}]}]})
    if not attributes:
        group.create_array("0", data=SPOTS)


def refused(cli, line, cause):
    before = contents()
    status, _, errors = cli("restore", *line.split(), *QUICK)
    assert status == 1 and cause in errors and contents() == before, errors


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("raw -o . --overwrite", "would change raw/a.tif"),
        ("a.tif -o psf.tif --kernel psf.tif --overwrite", "would change psf.tif"),
        ("a.tif -o psf.tif --kernel beads:psf.tif --overwrite", "would change psf.tif"),
        ("a.tif -o psf.tif --kernel psf.tif:1 --overwrite", "would change psf.tif"),
        ("a.tif -o link/../mask.tif --mask mask.tif --overwrite", "would change mask.tif"),
        ("link/a.tif raw/raw/a.tif -o out", "would both be written"),
        ("a.tif -o b.tif --kernel psf.tif --save-kernel psf.tif --overwrite", "a file of its own"),
        ("a.tif -o b.tif --kernel gaussian:1 --save-kernel b.tif", "a file of its own"),
    ],
)
def test_nothing_that_the_run_reads_is_written(cli, line, cause):
    Path("link").symlink_to("raw")
    refused(cli, line, cause)


def test_a_result_may_replace_its_own_input(cli):
    assert cli("restore", "raw", "-o", "raw", "--overwrite", "--dtype", "float32", *QUICK)[0] == 0
    assert tifffile.imread("raw/raw/a.tif").dtype == np.float32


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("plate.zarr/A/1/0 -o plate.zarr", "would change plate.zarr/A/1/0"),
        ("plate.zarr/A/1/0 -o plate.zarr/A/1/0", "a part of a Zarr store"),
        ("plate.zarr/A/1/0 -o plate.zarr/A/1/0/0/b.zarr", "would change plate.zarr/A/1/0"),
        ("a.tif -o plate.zarr", "other things (A)"),
        ("a.tif -o labelled.zarr", "other things (labels, notes.txt)"),
        ("labelled.zarr -o labelled.zarr", "other things"),
    ],
)
def test_only_a_store_of_one_image_is_replaced(cli, line, cause):
    store("plate.zarr", plate={})
    for path in ("plate.zarr/A/1/0", "labelled.zarr", "labelled.zarr/labels/cells"):
        store(path)
    Path("labelled.zarr/notes.txt").write_text("cells 3 and 4 divide")
    refused(cli, f"{line} --overwrite", cause)


@pytest.mark.parametrize("name", ["OME/rois.xml", "OME/table/.zarray", "0/keep.png", "0/0/notes.txt", "1/0.0.0"])
def test_a_store_with_a_strange_file_at_any_depth_is_not_replaced(cli, name):
    store("b.zarr")
    Path("b.zarr", name).parent.mkdir(parents=True, exist_ok=True)
    Path("b.zarr", name).write_text("mine")
    refused(cli, "a.tif -o b.zarr --overwrite", "other things")


def test_no_side_output_goes_into_the_folder_that_is_removed(cli):
    refused(cli, "a.tif -o b.zarr --residual b.zarr.unfinished/r.tif", "a place of its own")


@pytest.mark.parametrize(("peak", "dtype"), [(1e-4, "uint16"), (1.0, "int16")])
def test_floats_are_not_rounded_away(cli, peak, dtype):
    tifffile.imwrite("faint.tif", (peak * SPOTS[0] / SPOTS.max()).astype(np.float32))
    refused(cli, f"faint.tif -o b.tif --dtype {dtype}", "would round away")


def test_a_refusal_before_anything_is_written_leaves_no_unfinished_job(cli):
    pytest.importorskip("zarr")
    tifffile.imwrite("holed.tif", np.where(np.eye(16), np.nan, SPOTS[0]).astype(np.float32))
    refused(cli, "holed.tif -o b.zarr --dtype uint16", "cannot mark")


@pytest.mark.parametrize("name", ["b.zarr", "b.npy"])
def test_a_result_from_disk_keeps_the_permissions_of_what_it_replaces(cli, monkeypatch, name):
    pytest.importorskip("zarr")
    monkeypatch.setattr("costa.restoration.files.image_source.LARGE_PLANE", 0)
    assert cli("restore", "a.tif", "-o", name, *QUICK)[0] == 0
    for path in (Path(name), *Path(name).rglob("*")):
        path.chmod(0o710 if path.is_dir() else 0o604)
    assert cli("restore", "a.tif", "-o", name, "--overwrite", *QUICK)[0] == 0
    modes = {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in (Path(name), *Path(name).rglob("*"))}
    assert modes <= {(True, 0o710), (False, 0o604)}


def test_skip_existing_replaces_nothing(cli):
    Path("b.tif.report.png").write_text("mine")
    before, flags = contents(), ("--kernel", "gaussian:1", "--save-kernel", "psf.tif", "--report", "--skip-existing")
    status, _, errors = cli("restore", "a.tif", "-o", "b.tif", *flags, "--residual", "mask.tif", *QUICK)
    assert status == 0 and errors.count("leaves it as it is") == 3 and before.items() < contents().items()


@pytest.mark.parametrize("flag", ["--skip-existing", "--overwrite"])
def test_the_header_of_another_format_is_not_replaced_by_barts(cli, flag):
    np.save("scan.npy", np.fft.fft2(SPOTS[0]))
    Path("brain.hdr").write_bytes(b"\x5c\x01\0\0")
    refused(cli, f"scan.npy -o brain.cfl --mri {flag}", "is not BART's")


@pytest.mark.parametrize("name", ["a" * 251 + ".tif", "ü" * 125 + ".zarr"], ids=["tif", "zarr"])
def test_the_longest_name_can_be_written(cli, name):
    pytest.importorskip("zarr")
    status, _, errors = cli("restore", "a.tif", "-o", name, "--report", *QUICK)
    assert status == 0 and Path(name).exists() and len(list(Path().glob("*.report.png"))) == 1, errors


def test_the_files_of_a_scan_are_one_input():
    for name in ("one.cfl", "one.hdr", "TWO.CFL", "TWO.HDR", "three.h5", "three.hdr"):
        Path("raw/raw", name).touch()
    skipped = []
    jobs = list_jobs([Path("raw/raw")], "out", True, lambda path, _: skipped.append(path.name))
    assert sorted(output.name for _, output in jobs) == ["TWO.CFL", "a.tif", "one.cfl", "three.npy"]
    assert skipped == ["three.hdr"]
