from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
from npe2 import PluginManifest

from costa.errors import CostaError
from costa.images.formats.table import BY_SUFFIX
from costa.images.reading import read_stack
from costa.images.writing import write_stack
from costa.napari_plugin import reader

COUNTS = np.random.default_rng(0).integers(100, 4000, (2, 5, 12, 1100)).astype(np.uint16)


def test_it_is_offered_for_every_format():
    (offered,) = PluginManifest.from_distribution("costa").contributions.readers
    assert set(offered.filename_patterns) == {f"*{suffix}" for suffix in BY_SUFFIX}
    assert reader.get_reader("notes.txt") is None and reader.get_reader(["a.tif", "b.tif"]) is None


@pytest.mark.parametrize("name", ["a.ome.tif", "large.ome.tif", "a.zarr", "a.nii"])
def test_a_stack_comes_with_its_spacing_and_lazily_if_it_is_large(tmp_path, monkeypatch, name):
    sizes = {"PhysicalSizeZ": 0.5, "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.1}
    tifffile.imwrite(tmp_path / "source.ome.tif", COUNTS, metadata={"axes": "TZYX", **sizes})
    write_stack(read_stack(tmp_path / "source.ome.tif"), path := tmp_path / name)
    monkeypatch.setattr(reader, "LARGE", 0 if "large" in name else 10**9)
    ((data, settings, _),) = reader.get_reader(str(path))(str(path))
    assert settings["scale"] == pytest.approx([1, 0.5, 0.2, 0.1]) and settings["multiscale"] == (name == "a.zarr")
    finest = data[0] if settings["multiscale"] else data
    assert isinstance(finest, da.Array) == (name in ("large.ome.tif", "a.zarr"))
    np.testing.assert_array_equal(finest, COUNTS)


def test_each_series_is_a_layer_and_colours_come_last(tmp_path):
    colour = (COUNTS[0, :3, :, :16] // 16).astype(np.uint8)
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as writer:
        writer.write(COUNTS[0, :, :, :20], metadata={"axes": "ZYX"})
        writer.write(colour, photometric="rgb", planarconfig="separate")
    (volume, _, _), (picture, settings, _) = reader.read_layers(str(path))
    assert volume.shape == (5, 12, 20) and settings["rgb"] and settings["metadata"]["costa"].data is None
    np.testing.assert_array_equal(picture, colour.transpose(1, 2, 0))


def test_a_damaged_file_is_named(tmp_path):
    Path(path := tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    with pytest.raises(CostaError, match="cannot read"):
        reader.read_layers(str(path))
