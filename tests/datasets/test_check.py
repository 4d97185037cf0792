import subprocess
import sys

import pytest

from costa.datasets.check import check
from costa.errors import CostaError


@pytest.fixture
def sets(picture, shrink, pack, root):
    for name, seeds in {"DIV2K": [1, 2], "BSD32": [3], "CBSD68": [4, 5], "CBSD10": [4]}.items():
        files = {f"{seed}.png": picture(seed) for seed in seeds}
        shrink(name, files)
        pack(root / name, files)


def test_sound_sets_pass_and_nothing_is_written(command, sets, root, contents, disk_space, capsys):
    before = contents(root)
    disk_space(0)
    assert command("check") == 0
    assert capsys.readouterr().out.splitlines() == [
        "BSD32: 1 files, ok",
        "CBSD68: 2 files, ok",
        "CBSD10: 1 files, ok",
        "DIV2K: 2 files, ok (no checksums)",
    ]
    assert contents(root) == before


def test_an_unreadable_file_is_named(command, sets, root, picture, capsys):
    (root / "DIV2K/2.png").write_bytes(picture(2)[:500])
    assert command("check") == 1
    assert f"cannot read {root / 'DIV2K/2.png'}" in capsys.readouterr().out


def test_missing_and_altered_files_are_named(sets, root, picture):
    (root / "CBSD68/4.png").unlink()
    (root / "CBSD68/5.png").write_bytes(picture(9))
    assert check(["CBSD68"], root)[0].findings == [
        "CBSD68 has 1 files, not 2",
        "4.png is missing",
        f"{root / 'CBSD68/5.png'} has the wrong checksum",
    ]


@pytest.mark.parametrize(("seed", "held_out"), [(3, "BSD32/3.png"), (5, "CBSD68/5.png")])
def test_a_jpeg_of_a_held_out_picture_is_found_in_training_data(sets, root, pack, picture, seed, held_out):
    pack(root / "mine", {"copy.jpg": picture(seed, "JPEG"), "new.png": picture(9)})
    [finding] = check(["mine"], root)[0].findings
    assert finding.startswith(f"overlap: {root / 'mine/copy.jpg'} (training)")
    assert str(root / held_out) in finding


def test_nothing_to_check_is_not_a_pass(command):
    assert command("check", "BSD400") == 1
    with pytest.raises(CostaError, match="holds no known data set"):
        command("check")


def test_list_tells_present_from_absent(command, sets, capsys):
    assert command("list") == 0
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines()}
    assert rows["DIV2K"] == ["training", "2", "fetch", "no", "present"]
    assert rows["BSD400"] == ["training", "400", "fetch", "yes", "absent"]


def test_the_real_sets_match_their_manifests(command, real_data):
    assert command("check", "BSD32", "CBSD10", "kernels", root=real_data) == 0


@pytest.mark.slow
def test_help_needs_no_numpy_and_the_commands_no_torch():
    script = (
        "import sys, costa.cli.data; assert 'numpy' not in sys.modules;"
        "import costa.datasets.check, costa.datasets.fetch; assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
