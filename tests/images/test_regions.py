"""A region is what the whole file has in that place."""

import pickle

import numpy as np
import pytest
import tifffile

from costa.images.regions.opening import open_lazily

STACK = np.random.default_rng(0).integers(4000, size=(2, 5, 50, 70), dtype=np.uint16)
TIFFS = {
    "plain": {},
    "big-endian": {"byteorder": ">", "bigtiff": True},
    "strips": {"compression": "zlib", "rowsperstrip": 8, "predictor": True},
    "tiles": {"compression": "lzw", "tile": (16, 32)},
    "one description": {"imagej": True, "truncate": True, "metadata": {"axes": "TZYX"}},
    "ome": {"ome": True, "compression": "zstd", "byteorder": ">"},
}


@pytest.mark.parametrize("kind", [*TIFFS, "<u2", ">f4"])
def test_a_region_is_a_slice_of_the_whole(tmp_path, kind):
    if kind in TIFFS:
        tifffile.imwrite(path := tmp_path / "a.tif", STACK, **TIFFS[kind])
    else:
        np.save(path := tmp_path / "a.npy", STACK.astype(kind))
    lazy = open_lazily(path)
    assert lazy.stack.arrangement.shape == (2, 5) and not lazy.may_be_picture
    for rows, columns in (np.s_[0:50, 0:70], np.s_[15:49, 33:70], np.s_[17:18, 5:9]):
        region = pickle.loads(pickle.dumps(lazy.regions)).read([6, 7, 8], rows, columns)
        np.testing.assert_array_equal(region, STACK[1, 1:4, rows, columns])
        assert region.dtype.isnative
    path.write_bytes(path.read_bytes()[:-9000])
    assert open_lazily(path) is None


def test_what_is_not_plain_grey_is_left_to_the_whole_reader(tmp_path):
    tifffile.imwrite(tmp_path / "rgb.tif", np.moveaxis(STACK[0, :3], 0, 2), photometric="rgb")
    tifffile.imwrite(tmp_path / "negative.tif", STACK[0, 0], photometric="miniswhite")
    tifffile.imwrite(tmp_path / "turned.tif", STACK[0, 0], extratags=[(274, 3, 1, 6, True)])
    np.save(tmp_path / "fortran.npy", np.asfortranarray(STACK))
    np.save(tmp_path / "complex.npy", STACK.astype(np.complex64))
    assert [path.name for path in tmp_path.iterdir() if open_lazily(path)] == []
