import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

from costa.datasets.locate import find_images
from costa.datasets.pictures import load_bytes, load_picture
from costa.errors import CostaError


@pytest.mark.parametrize(("peak", "white"), [(150, 255), (4000, 4095), (40000, 65535)])
def test_sixteen_bits_are_read_in_the_unit_that_they_fill_and_check_says_so(cli, tmp_path, peak, white):
    samples = np.rint(data.camera()[::2, ::2] / 255 * peak).astype(np.uint16)
    samples[0, 0] = 65535  # a hot pixel
    Image.fromarray(samples).save(file := tmp_path / "a.png")
    expected = np.minimum(samples / white, 1)
    assert np.abs(load_picture(file, colours=1)[0, 0].numpy() - expected).max() < 1e-6
    assert np.abs(load_bytes(file)[..., 0] - 255 * expected).max() < 0.51
    status, out, _ = cli("data", "check", tmp_path, "--root", tmp_path)
    assert status == 0 and (f"take {white} as their white" in out) == (white < 65535)


def test_training_and_evaluation_resize_alike(photos):
    file = photos / "held/0.png"
    x = load_picture(file, resize=18)
    assert x.shape == (1, 3, 18, 24)
    assert (torch.from_numpy(load_bytes(file, 18)).permute(2, 0, 1) - 255 * x).abs().max() < 0.51


def test_parts_of_a_set_split_it(photos):
    assert find_images("train[:3]", photos) + find_images("train[3:]", photos) == find_images("train", photos)
    with pytest.raises(CostaError, match="has 5 images"):
        find_images("train[5:]", photos)
