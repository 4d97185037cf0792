"""Makes docs/images/napari.png from simulation, on any display: `python -m benchmarks.napari_figure`."""

import time
from contextlib import chdir
from tempfile import TemporaryDirectory

import napari
import numpy as np
import tifffile
from qtpy.QtWidgets import QApplication

from benchmarks.manual_figures import FOLDER, SPACING, widefield_stack

if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder):
        sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", SPACING, strict=True)}
        y, _ = widefield_stack(np.random.default_rng(0))
        optics = {"axes": "ZYX", "Channel": {"EmissionWavelength": 520}, **sizes}
        tifffile.imwrite("cell.ome.tif", y.astype(np.uint16), metadata=optics)
        viewer = napari.Viewer()
        viewer.window.resize(1280, 720)
        _, panel = viewer.window.add_plugin_dock_widget("costa")
        (layer,) = viewer.open("cell.ome.tif", plugin="costa")
        box = np.array([[8, 64], [87, 121]]) * SPACING[1:]
        viewer.add_shapes([box], name="box", face_color="transparent", edge_width=0.06, units=layer.units[1:])
        panel.aperture.value, panel.wanted["residual"].value = "1.4", True
        panel.preview.native.click()
        while panel.worker:
            QApplication.processEvents()
            time.sleep(0.05)
        viewer.reset_view()
        viewer.screenshot(FOLDER / "napari.png", canvas_only=False, flash=False)
        viewer.close()
