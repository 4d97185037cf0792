import warnings

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader

from costa.datasets.locate import find_images
from costa.training.patches import PatchStream


def stream(folder, indices=range(4), size=16):
    return PatchStream(find_images(str(folder)), size, indices, seed=3)


def test_a_patch_depends_on_neither_history_nor_ranks_nor_workers(photos):
    whole = list(DataLoader(stream(photos / "train"), None, sampler=range(30), num_workers=2))
    odd = stream(photos / "train", range(1, 4, 2))[29]
    assert torch.equal(odd["patches"], whole[29]["patches"][1::2]) and odd["seeds"] == whole[29]["seeds"][1::2]
    assert len({patch.numpy().tobytes() for batch in whole for patch in batch["patches"]}) > 115


def test_patches_come_in_all_eight_orientations(tmp_path):
    Image.fromarray(np.arange(16 * 16, dtype=np.uint8).reshape(16, 16)).save(tmp_path / "a.png")
    assert len({patch.numpy().tobytes() for patch in stream(tmp_path, range(99))[0]["patches"]}) == 8


def test_odd_images_are_converted_and_a_corrupt_one_is_skipped_with_one_warning(tmp_path):
    Image.new("L", (40, 40), 100).save(tmp_path / "grey.PNG")
    Image.new("RGBA", (5, 40), (100, 100, 100, 7)).save(tmp_path / "narrow.png")
    Image.fromarray(np.full((20, 20), 100 * 257, np.uint16)).save(tmp_path / "deep.tif")
    (tmp_path / "Thumbs.db").write_text("stray")
    (tmp_path / "corrupt.jpg").write_text("no")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patches = stream(tmp_path, range(60))[0]["patches"]
    assert (patches == 100).all() and len(caught) == 1 and "corrupt.jpg" in str(caught[0].message)


def test_one_patch_for_each_image_decodes_anew_for_every_patch(photos, monkeypatch):
    stream, decodes = PatchStream(sorted((photos / "train").iterdir()), 16, range(2), 0, patches_per_decode=3), []
    fresh = PatchStream(stream.files, 16, range(2), 0, patches_per_decode=1)
    decode = PatchStream.decode
    monkeypatch.setattr(PatchStream, "decode", lambda self, rng: decodes.append(self) or decode(self, rng))
    for step in range(36):
        stream[step], fresh[step]
    assert decodes.count(fresh) == 72 and 24 <= decodes.count(stream) <= 32
