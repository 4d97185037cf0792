"""A store's axes go by their names, its optics come from its OME-XML, and its gaps are not measured."""

import shutil

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from costa.cli.main import run
from costa.errors import CostaError
from costa.images.levels import is_valid
from costa.images.reading import check_size, read_stack
from costa.images.regions.opening import open_lazily

zarr = pytest.importorskip("zarr")
STEPS = {"c": 1, "z": 0.3, "y": 0.2, "x": 0.1}


def store(path, array, axes, chunks=None):
    described = [{"name": axis, "type": "channel" if axis == "c" else "space", "unit": "micrometer"} for axis in axes]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [STEPS[axis] for axis in axes]}]}
    group = zarr.open_group(path, mode="a", zarr_format=2)
    group.attrs["multiscales"] = [{"version": "0.4", "axes": described, "datasets": [level]}]
    group.create_array("0", data=array, chunks=chunks or array.shape)
    return path


@pytest.mark.parametrize("axes", ["czyx", "cxyz", "zyxc", "yxcz"])
def test_axes_are_taken_by_name_and_come_back_in_their_order(tmp_path, convert, counts, axes):
    array, order = counts(2, 5, 9, 11), ["czyx".index(axis) for axis in axes]
    source = store(tmp_path / "a.zarr", array.transpose(order), axes)
    stack, regions = read_stack(source), open_lazily(source).regions
    assert stack.acquisition.spacing == (0.3, 0.2, 0.1)
    for volume in stack.volumes:
        region = regions.read(volume.planes[1:4], slice(2, 7), slice(3, 11))
        np.testing.assert_array_equal(region, array[volume.channel, 1:4, 2:7, 3:])
    convert(source, tmp_path / "b.zarr", 2)
    np.testing.assert_array_equal(zarr.open(tmp_path / "b.zarr")["0"], array.repeat(2, 2).repeat(2, 3).transpose(order))
    assert read_stack(tmp_path / "b.zarr").acquisition.spacing == (0.3, 0.1, 0.05)


def test_the_optics_that_bioformats2raw_keeps_are_read_and_kept(tmp_path, convert, counts):
    ome_types = pytest.importorskip("ome_types")
    zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2).attrs["bioformats2raw.layout"] = 3
    images = "".join(f'<Image><Pixels><Channel EmissionWavelength="{nm}"/></Pixels></Image>' for nm in (460, 520))
    (tmp_path / "a.zarr/OME").mkdir()
    xml = f'<OME><Instrument><Objective LensNA="1.4"/></Instrument>{images}</OME>'
    (tmp_path / "a.zarr/OME/METADATA.ome.xml").write_text(xml)
    source = store(tmp_path / "a.zarr/1", counts(3, 9, 11), "zyx")
    assert not convert(source, tmp_path / "b.zarr")
    for path in (source, tmp_path / "b.zarr"):
        how = read_stack(path).acquisition
        assert (how.numerical_aperture, how.channels[0].emission, how.spacing) == (1.4, 520, (0.3, 0.2, 0.1))
    assert ome_types.from_xml(tmp_path / "b.zarr/OME/METADATA.ome.xml").images[0].pixels.size_z == 3


@pytest.mark.parametrize(("offset", "gain"), [(0, 1), (0, 16), (100, 1)])
def test_an_absent_chunk_is_not_measured_unless_its_value_is_one_that_is(tmp_path, offset, gain):
    array = (offset + gain * np.random.default_rng(0).poisson(2, (4, 32, 32))).astype(np.uint16)
    array[:, :16, :16] = 0  # The writer leaves these chunks out.
    source = store(tmp_path / "a.zarr", array, "zyx", chunks=(2, 16, 16))
    for stack in (read_stack(source), open_lazily(source).stack):
        assert "2 of its 8 chunks" in stack.arrangement.warnings[0]
        assert is_valid(array[0], stack.frames[0].metadata.blank).mean() == (0.75 if offset else 1)


@pytest.mark.parametrize(
    ("output", "offset", "gap"),
    [("b.npy", 100, 4), ("b.zarr", 100, 4), ("b.zarr", 100, 0), ("b.npy", 0, 0), ("b.zarr", 0, 0)],
)
def test_a_lost_plane_leaves_the_flux_of_the_others(tmp_path, output, offset, gap):
    rng = np.random.default_rng(0)
    flux = gaussian_filter(2000.0 * (rng.random((9, 24, 24)) > 0.995), (1, 1.5, 1.5))
    counts = rng.poisson(flux + 0.3)
    store(tmp_path / "a.zarr", (offset + counts).astype(np.uint16), "zyx", chunks=(1, 24, 24))
    shutil.copytree(tmp_path / "a.zarr", tmp_path / "gap.zarr")
    (tmp_path / f"gap.zarr/0/{gap}.0.0").unlink()
    results = []
    for name in ("a.zarr", "gap.zarr"):
        flags = ["--kernel", "gaussian:1,1.5,1.5", "--dtype", "float32", "--overwrite"]
        assert run(["restore", str(tmp_path / name), "-o", str(tmp_path / output), *flags]) == 0
        results.append(read_stack(tmp_path / output).array().reshape(counts.shape))
    whole, gapped = (np.delete(result, gap, 0) - offset for result in results)
    assert gapped.sum() == pytest.approx(whole.sum(), rel=0.1)
    assert not results[1][gap].any()


def test_a_shape_that_its_chunks_cannot_hold_is_refused(tmp_path, counts):
    array = zarr.create_array(tmp_path / "a.zarr", shape=(3, 10**7, 10**7), chunks=(1, 64, 64), dtype="uint16")
    array[0, :64, :64] = counts(64, 64)
    assert open_lazily(tmp_path / "a.zarr") is None
    with pytest.raises(CostaError, match="far too small"):
        check_size(tmp_path / "a.zarr", 1)
