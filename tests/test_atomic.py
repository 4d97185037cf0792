"""A write that fails loses nothing, and never passes for one that worked."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from PIL import Image

from costa.atomic import atomic_path, check_output, write_text
from costa.errors import CostaError
from costa.images.formats.kernel_writing import write_kernel
from costa.images.formats.photos.animation import Timing
from costa.images.formats.table import BY_SUFFIX
from costa.images.metadata import Kept, Metadata
from costa.images.reading import read_stack
from costa.images.stack import Arrangement, Frame, Stack
from costa.images.writing import write_image, write_stack

resource = pytest.importorskip("resource")
NOISE = np.random.default_rng(0).random((3, 48, 48), np.float32)


@contextmanager
def room_for(size):
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)


def picture(path):
    write_image((255 * NOISE.T).astype(np.uint8), path)


def checkpoint(path):
    from costa.training.checkpoints import AtomicCheckpointIO

    AtomicCheckpointIO().save_checkpoint({"weights": torch.from_numpy(NOISE)}, path)


def export(path):
    from costa import load_denoiser
    from costa.denoisers.storage import save_weights

    save_weights(load_denoiser("v1c"), path)


def figure(path):
    from matplotlib.figure import Figure

    from costa.images.figures import save_figure

    save_figure(Figure(), path)


def careless(path):
    with atomic_path(path) as partial:
        Image.new("RGB", (48, 48)).save(partial, "BMP")


def stack(path):
    frames = [Frame((255 * plane[..., None]).astype(np.uint8), Metadata(channels="L")) for plane in NOISE]
    write_stack(Stack(frames, Arrangement(shape=(3,), headers={Kept.TIMING: Timing(0, {0: 50, 1: 50, 2: 50})})), path)


WRITTEN = {suffix: form for suffix, form in BY_SUFFIX.items() if form.write}
WRITERS = {
    **{f"a{suffix}": picture for suffix in WRITTEN},
    **{f"b{suffix}": stack for suffix, form in WRITTEN.items() if form.stacks or Kept.TIMING in form.keeps},
    "kernel.txt": lambda path: write_kernel(NOISE[0], path),
    "last.ckpt": checkpoint,
    "export.safetensors": export,
    "figure.png": figure,
    "careless.bmp": careless,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_is_an_error_and_leaves_the_old_file(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    size = path.stat().st_size
    path.write_bytes(b"old")
    for room in (10, size // 2, size - 20):
        with pytest.raises(CostaError, match=f"cannot write .*{name}: File too large"), room_for(room):
            WRITERS[name](path)
        assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"old")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_an_overwritten_file_keeps_its_permissions(tmp_path, mode):
    path = tmp_path / "a.txt"
    path.touch()
    path.chmod(mode)
    write_text(path, "new")
    assert (path.stat().st_mode & 0o777, path.read_text()) == (mode, "new")


def test_an_unwritable_output_is_found_without_writing(tmp_path):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    for name, cause in (("file/a.png", "Not a directory"), (".", "folder"), ("pipe", "pipe"), ("a" * 300, "too long")):
        with pytest.raises(CostaError, match=f"cannot write .*: .*{cause}"):
            check_output(tmp_path / name)
    with pytest.raises(CostaError, match="too large"), room_for(0):
        check_output(tmp_path / "a.png")
    check_output(tmp_path / "new/folders/a.png")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "pipe"]


def test_sigterm_leaves_no_partial_file(tmp_path):
    script = (
        "import pathlib, signal, sys; from costa.atomic import atomic_path\n"
        "with atomic_path(pathlib.Path(sys.argv[1])) as path: path.touch(); signal.raise_signal(signal.SIGTERM)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.png"]).returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())


def test_a_named_pipe_is_refused_at_once(tmp_path):
    os.mkfifo(tmp_path / "a.png")
    with pytest.raises(CostaError, match=r"a\.png: it is a pipe"):
        read_stack(tmp_path / "a.png")
