"""OME-Zarr as the field's own library writes and reads it."""

import numpy as np
import pytest

from costa.images.reading import read_stack

zarr = pytest.importorskip("zarr")
pytest.importorskip("ome_zarr")
AXES = [
    {"name": "t", "type": "time", "unit": "minute"},
    {"name": "c", "type": "channel"},
    *({"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"),
]
WINDOW = {"min": 0, "max": 65535, "start": 100, "end": 900}
OMERO = {"channels": [{"label": name, "color": "00FF00", "window": WINDOW} for name in ("GFP", "DAPI")]}


def write(path, array, version):
    from ome_zarr.format import FormatV04, FormatV05
    from ome_zarr.writer import add_metadata, write_multiscales_metadata

    form = FormatV04() if version == "0.4" else FormatV05()
    group, levels = zarr.open_group(path, mode="w", zarr_format=form.zarr_format), []
    for step in (1, 2):
        level = array[..., ::step, ::step]
        group.create_array(f"s{step}", data=level, chunks=(1, 1, 2, 20, 20))
        scale = {"type": "scale", "scale": [2.0, 1.0, 300.0, 100.0 * step, 100.0 * step]}
        levels.append({"path": f"s{step}", "coordinateTransformations": [scale]})
    write_multiscales_metadata(group, levels, form, AXES, name="embryo")
    add_metadata(group, {"omero": OMERO}, form)


def read(path):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Reader
    from ome_zarr_models import open_ome_zarr

    open_ome_zarr(zarr.open_group(path, mode="r"))  # raises unless it keeps to the standard
    return next(iter(Reader(parse_url(path))()))


@pytest.mark.slow
@pytest.mark.parametrize(("version", "scale"), [("0.4", 1), ("0.5", 1), ("0.5", 2)])
def test_axes_scales_channels_and_pyramid_are_kept(tmp_path, volume, restore, by_region, unsolved, version, scale):
    array = np.stack([volume, volume[::-1] + 9])[None]
    write(tmp_path / "a.zarr", array, version)
    assert read_stack(tmp_path / "a.zarr").acquisition.interval == 120
    assert not restore(tmp_path / "a.zarr", f"{tmp_path}/b.ome.zarr/", "--scale", scale)["warnings"]
    image, enlarged = read(tmp_path / "b.ome.zarr"), array.repeat(scale, 3).repeat(scale, 4)
    assert image.metadata["axes"] == AXES and image.metadata["channel_names"] == ["GFP", "DAPI"]
    assert [level[0]["scale"][2:] for level in image.metadata["coordinateTransformations"]] == [
        [300, side / scale, side / scale] for side in (100, 200)
    ]
    np.testing.assert_array_equal(image.data[0], enlarged)
    means = enlarged.reshape(1, 2, 6, 36 * scale, 2, 40 * scale, 2).mean((4, 6))
    np.testing.assert_allclose(image.data[1], means, atol=0.51)
    assert (tmp_path / "b.ome.zarr" / "zarr.json").exists() == (version == "0.5")


@pytest.mark.slow
def test_other_formats_go_in_and_out(tmp_path, volume, restore, unsolved, monkeypatch):
    monkeypatch.setattr("costa.images.formats.zarr.writing.TOP_SIDE", 30)
    write(tmp_path / "a.zarr", np.stack([volume, volume + 9])[None], "0.4")
    restore(tmp_path / "a.zarr", tmp_path / "b.ome.tif")
    restore(tmp_path / "b.ome.tif", tmp_path / "c.zarr")
    image = read(tmp_path / "c.zarr")
    assert image.metadata["channel_names"] == ["GFP", "DAPI"]
    assert [level.shape[-2:] for level in image.data] == [(72, 80), (36, 40), (18, 20)]
    assert image.metadata["coordinateTransformations"][2][0]["scale"][-3:] == [0.3, 0.4, 0.4]
    np.save(tmp_path / "rgb.npy", colour := np.moveaxis(volume[:3], 0, 2))
    restore(tmp_path / "rgb.npy", tmp_path / "c.zarr", "--overwrite", kernel="gaussian:1")
    np.testing.assert_array_equal(read(tmp_path / "c.zarr").data[0], np.moveaxis(colour, 2, 0))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "b.ome.tif", "c.zarr", "rgb.npy"]


def test_in_a_folder_a_store_is_one_image(tmp_path, volume, cli, unsolved):
    zarr.save_array(tmp_path / "in" / "a.zarr", volume)
    np.save(tmp_path / "in" / "b.npy", volume)
    command = "restore", tmp_path / "in", "-o", tmp_path / "out", "--kernel", "gaussian:1,1,1"
    assert cli(*command)[::2] == (0, cli(*command, "--overwrite")[2])
    np.testing.assert_array_equal(read_stack(tmp_path / "out" / "a.zarr").array(), volume)
    assert "skipped 2 of 2" in cli(*command, "--skip-existing")[2]


def test_what_is_no_image_is_named_and_no_other_folder_is_replaced(tmp_path, volume, cli, unsolved):
    zarr.open_group(tmp_path / "plate.zarr", mode="w", attributes={"plate": {}})
    zarr.open_group(tmp_path / "begun.zarr", mode="w")
    zarr.save_array(tmp_path / "a.zarr", volume)
    (tmp_path / "mine.zarr").mkdir()
    assert "plate.zarr/A/1/0" in cli("restore", tmp_path / "plate.zarr", "-o", tmp_path / "b.zarr")[2]
    assert "not finished" in cli("restore", tmp_path / "begun.zarr", "-o", tmp_path / "b.zarr")[2]
    assert "no Zarr store" in cli("restore", tmp_path / "a.zarr", "-o", tmp_path / "mine.zarr", "--overwrite")[2]
    (tmp_path / "a.zarr" / "c" / "0" / "0" / "0").write_bytes(b"damaged")
    status, _, errors = cli("restore", tmp_path / "a.zarr", "-o", tmp_path / "b.zarr")
    assert status == 1 and "truncated or corrupt" in errors and not list(tmp_path.glob("b.zarr*"))
