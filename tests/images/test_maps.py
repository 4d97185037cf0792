"""Rasters keep their place on the map, and their holes."""

import numpy as np
import pytest
import tifffile

from costa.images.reading import read_stack


def on_the_map(path, column, row):
    """Where the middle of a pixel lies, by the GeoTIFF standard."""
    with tifffile.TiffFile(path) as tiff:
        tags = tiff.pages[0].tags
        place = np.array([column, row]) + (0.5 if tags.valueof(34735)[-1] == 1 else 0)
        if 34264 in tags:
            return (np.reshape(tags.valueof(34264), (4, 4)) @ [*place, 0, 1])[:2]
        tie, scale = np.array(tags.valueof(33922)), np.array(tags.valueof(33550))
        return tie[3:5] + (place - tie[:2]) * scale[:2] * (1, -1)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("raster", [1, 2], ids=["area", "point"])
@pytest.mark.parametrize(
    "tags",
    [
        [(33550, 12, 3, (30, 20, 0)), (33922, 12, 6, (1, 2, 0, 5e5, 4e6, 0))],
        [(34264, 12, 16, (30, 4, 0, 5e5, 3, -20, 0, 4e6, *[0] * 7, 1))],
    ],
)
def test_each_old_pixel_stays_where_it_was(tmp_path, convert, counts, tags, raster, centred):
    rpc = np.arange(92.0)
    keys = [(34735, 3, 8, (1, 1, 0, 1, 1025, 0, 1, raster)), (50844, 12, 92, rpc.tolist())]
    tifffile.imwrite(tmp_path / "a.tif", counts(9, 11), extratags=tags + keys)
    assert not convert(tmp_path / "a.tif", tmp_path / "b.tif", 3, centred)
    new = on_the_map(tmp_path / "b.tif", 3 * 4 + centred, 3 * 7 + centred)
    assert new == pytest.approx(on_the_map(tmp_path / "a.tif", 4, 7), abs=1e-6, rel=0)
    rpc[[2, 3, 7, 8]] = 6 + centred, 9 + centred, 21, 24
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        np.testing.assert_array_equal(tiff.pages[0].tags[50844].value, rpc)
    assert "place on the map" in convert(tmp_path / "a.tif", tmp_path / "b.npy")


@pytest.mark.parametrize(
    ("dtype", "value", "unit", "found"),
    [
        ("float32", -3.4e38, 1, True),
        ("float32", 9.96921e36, 1, True),
        ("float64", np.finfo(float).min, 1, True),
        ("float32", -9999, 10, True),
        ("int16", -32768, 10, True),
        ("int16", -999, -3, False),  # among the data
        ("float32", 1e21, 1e18, False),  # a bright pixel in a small unit
        ("uint16", 65535, 1, False),  # saturation
    ],
)
def test_a_number_far_from_all_data_means_no_data(tmp_path, counts, dtype, value, unit, found):
    array = (counts(9, 11, dtype=float) * unit).astype(dtype)
    array[:3, :3] = value
    np.save(tmp_path / "a.npy", array)
    stack = read_stack(tmp_path / "a.npy")
    assert stack.frames[0].metadata.blank == (float(array[0, 0]) if found else None)
    assert len(stack.arrangement.notes) == found
