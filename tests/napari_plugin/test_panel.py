"""The real panel in a real viewer. `make test-napari` gives it a display."""

import shlex
import time
from pathlib import Path

import dask.array as da
import napari
import numpy as np
import pytest
import tifffile
import zarr
from napari.settings import get_settings
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from scipy import ndimage

from costa.denoisers.loading import locate

RNG = np.random.default_rng(0)
SCENE = 20 + 3e4 * (RNG.random((2, 6, 40, 48)) < 0.004)
STACK = (100 + RNG.poisson(ndimage.gaussian_filter(SCENE, (0, 1, 1, 1)))).astype(np.uint16)
OME = {"axes": "CZYX", "PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
OME |= {"Channel": {"EmissionWavelength": [460, 520], "AcquisitionMode": ["LaserScanningConfocalMicroscopy"] * 2}}


@pytest.fixture(scope="module")
def window(tmp_path_factory):
    get_settings(tmp_path_factory.mktemp("napari") / "settings.yaml")  # and not the developer's
    viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield window
    window.layers.clear()


@pytest.fixture
def panel(viewer, monkeypatch):
    """Whatever is raised in a slot of Qt's would reach the user as a traceback."""
    raised = []
    monkeypatch.setattr("sys.excepthook", lambda _, error, __: raised.append(error))
    dock, panel = viewer.window.add_plugin_dock_widget("costa")
    yield panel
    viewer.window.remove_dock_widget(dock)
    assert not raised


def until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.01)


def click(button):
    QTest.mouseClick(button.native, Qt.MouseButton.LeftButton)


def press(panel, button):
    click(button)
    until(lambda: panel.worker is None)
    return panel.messages.value


def by_formula(panel, formula="gaussian:1,1,1"):
    panel.kind.value, panel.formula.value = "formula", formula


def by_the_command(panel, cli):
    """Runs what the panel offers to copy, and gives the path of its result."""
    click(panel.copy)
    program, *arguments = shlex.split(QApplication.clipboard().text())
    status, _, errors = cli(*arguments)
    assert program == "costa" and status == 0, errors
    return arguments[arguments.index("-o") + 1]


def test_typing_the_missing_optics_and_one_button_give_what_the_command_gives(viewer, panel, cli):
    tifffile.imwrite("my cells.ome.tif", STACK, metadata=OME)
    (layer,) = viewer.open("my cells.ome.tif", plugin="costa")
    assert (panel.kind.value, panel.wavelength.value, panel.spacing.value) == ("confocal", "460, 520", "0.3, 0.1, 0.1")
    assert "does not record its NA" in press(panel, panel.restore)
    QTest.keyClicks(panel.aperture.native, "1.2")
    panel.wanted["residual"].value = panel.wanted["PSF"].value = True
    layer.translate = (0, 1, 2, 3)
    assert "Note: the kernel is confocal:NA=1.2,wavelength=520" in press(panel, panel.restore)
    _, psf, residual, result = viewer.layers
    np.testing.assert_array_equal(result.data, tifffile.imread(by_the_command(panel, cli)))
    np.testing.assert_array_equal(residual.data, tifffile.imread("my cells.restored.residual.tif"))
    assert result.data.max() > 1.5 * STACK.max() and len(psf.data) == 2 and panel.image.value is layer
    assert np.allclose(result.extent.world, layer.extent.world) and tuple(result.scale) == (1, 0.3, 0.1, 0.1)


def test_a_preview_is_what_is_in_view_in_its_place(viewer, panel, cli):
    tifffile.imwrite("a.tif", np.tile(STACK[0], (1, 2, 2)))
    (layer,) = viewer.open("a.tif", plugin="napari")
    by_formula(panel)
    viewer.scene.camera.zoom *= 3
    until(lambda: layer.corner_pixels[0, 1] > 0)
    press(panel, panel.preview)
    press(panel, panel.preview)
    _, preview = viewer.layers
    (_, top, left), (_, bottom, right) = layer.corner_pixels
    assert preview.data.shape == (6, bottom - top + 1, right - left + 1) and tuple(preview.translate) == (0, top, left)
    np.testing.assert_array_equal(preview.data, tifffile.imread(by_the_command(panel, cli)))


def test_a_drawn_box_is_previewed_at_the_time_in_view_and_leaves_the_layer_alone(viewer, panel):
    layer = viewer.add_image(STACK.copy(), scale=(1, 3, 2, 2), translate=(0, 0, 100, 0))
    viewer.dims.set_point(0, 1)
    viewer.add_shapes([[[110, 20], [150, 80]]], shape_type="rectangle")
    by_formula(panel)
    press(panel, panel.preview)
    preview = viewer.layers[-1]
    assert preview.data.shape == (1, 6, 21, 31) and tuple(preview.translate) == (1, 0, 110, 20)
    press(panel, panel.restore)
    np.testing.assert_allclose(preview.data, viewer.layers[-1].data[1:, :, 5:26, 10:41], atol=0.02 * preview.data.max())
    np.testing.assert_array_equal(layer.data, STACK)


def test_a_psf_may_be_a_layer_and_ones_own_weights_give_an_uncertainty(viewer, panel):
    viewer.add_image(STACK[0, 2])
    panel.kind.value = "layer"
    panel.psf_layer.value = viewer.add_image(ndimage.gaussian_filter(np.pad([[1.0]], 5), 1))
    panel.wanted["uncertainty"].value = True
    panel.weights.value = locate("compact")
    assert "only the restorer for photon-limited data" in press(panel, panel.restore)
    panel.weights.value = locate("counted")
    press(panel, panel.restore)
    uncertainty, result = (layer.data for layer in viewer.layers[2:])
    assert uncertainty.shape == result.shape == (40, 48) and 0 < uncertainty.min() < 10 < uncertainty.max()


def test_a_lazy_layer_goes_into_a_store_and_goes_on_after_cancel(viewer, panel):
    viewer.add_image(da.from_array(np.tile(STACK, (4, 1, 1, 1)), chunks=(1, 6, 40, 48)), name="lazy")
    by_formula(panel)
    click(panel.restore)
    until(lambda: panel.progress.native.format().endswith("blocks") and panel.progress.value > 0)
    assert not panel.restore.enabled and "Cancelled" in press(panel, panel.cancel)
    assert len(viewer.layers) == 1 and not panel.store.value.exists() and list(Path().glob("*.unfinished"))
    press(panel, panel.restore)
    stored = zarr.open_array("lazy.restored.zarr/0")[...]
    assert isinstance(viewer.layers[-1].data, da.Array) and stored.max() > 1.5 * STACK.max()
    np.testing.assert_array_equal(viewer.layers[-1].data, stored)
    assert "exists" in press(panel, panel.restore)


@pytest.mark.parametrize("axes", ["ZCYX", None])
def test_a_result_in_a_store_has_the_axes_of_its_layer(viewer, panel, monkeypatch, axes):
    monkeypatch.setattr("costa.napari_plugin.reader.LARGE", 0)
    tifffile.imwrite("a.tif", STACK.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX"})
    layer = viewer.open("a.tif", plugin="costa")[0] if axes else viewer.add_image(da.from_array(STACK[:1]))
    by_formula(panel)
    press(panel, panel.restore)
    assert viewer.layers[-1] is not layer and viewer.layers[-1].data.shape == layer.data.shape


@pytest.mark.parametrize(
    ("place", "shown"),
    [({}, ""), ({"scale": (1, 0.1, 0.1)}, "0.1, 0.1"), ({"scale": (1000, 80, 80), "units": "nm"}, "1, 0.08, 0.08")],
)
def test_the_voxel_comes_from_a_layers_scale_as_far_as_that_tells(viewer, panel, place, shown):
    viewer.add_image(STACK[0], **place)
    assert panel.spacing.value == shown


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"kind": "formula", "formula": "gaussian:1,1,1"}, "no Z axis"),
        ({"kind": "formula", "formula": "gaussian:wide"}, "needs a width"),
        ({"kind": "file", "psf_file": "none.tif"}, "none.tif"),
        ({"kind": "file"}, "file is missing"),
        ({"aperture": "14", "wavelength": "520"}, "from 0.01 to 1.7"),
        ({"spacing": "small"}, "in micrometres"),
    ],
)
def test_a_wrong_psf_gives_a_message(viewer, panel, fields, cause):
    assert press(panel, panel.restore) == "Error: open an image first"
    viewer.add_image(STACK[0, 0])
    for name, value in fields.items():
        getattr(panel, name).value = value
    message = press(panel, panel.restore)
    assert message.startswith("Error") and cause in message and "\n" not in message
    assert len(viewer.layers) == 1 and panel.restore.enabled


def test_a_psf_that_is_far_too_wide_is_warned_of(viewer, panel):
    viewer.add_image(STACK[0])
    by_formula(panel, "gaussian:2,3,3")
    assert "Warning: the kernel explains this picture poorly" in press(panel, panel.restore)


def test_a_photograph_in_colour_stays_one(viewer, panel, photo):
    viewer.add_image((255 * photo[0, :, :32, :40]).byte().permute(1, 2, 0).numpy(), rgb=True)
    by_formula(panel, "gaussian:0.6")
    press(panel, panel.restore)
    source, result = viewer.layers
    assert result.rgb and result.data.shape == (32, 40, 3) and abs(result.data - source.data).mean() < 10
    assert tuple(result.contrast_limits) == tuple(source.contrast_limits)
