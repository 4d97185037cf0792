"""The panel: its fields are the flags of `costa restore`."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from magicgui.types import FileDialogMode
from napari.layers import Image
from napari.qt import create_worker
from qtpy.QtWidgets import QApplication
from superqt.utils import ensure_main_thread

from costa.cli.restore import cause_of, parse_spacing
from costa.errors import CostaError
from costa.napari_plugin.layers import as_layer, file_of, finest, held, letters_of, origin_of, previewed, spacing_of
from costa.napari_plugin.request import PSF_FILE, Outcome, Request
from costa.restoration.files.options import Options

_OPTICS = ("aperture", "wavelength", "immersion", "spacing")
# Each way of having a PSF, and the fields that it shows.
KINDS = {
    "widefield": _OPTICS,
    "confocal": _OPTICS,
    "beads": ("psf_file",),
    "stars": (),
    "layer": ("psf_layer",),
    "file": ("psf_file",),
    "formula": ("formula",),
    "auto": (),
}


class _Cancelled(Exception):
    pass


def _text(label: str, example: str, tooltip: str) -> widgets.LineEdit:
    field = widgets.LineEdit(label=label, tooltip=tooltip)
    field.native.setPlaceholderText(example)
    return field


def _listed(numbers: Iterable[float | None]) -> str:
    """Nothing, unless all are known."""
    numbers = list(numbers)
    return ", ".join(f"{number:.12g}" for number in numbers) if all(numbers) else ""


def _row(*fields: widgets.Widget) -> widgets.Container:
    row = widgets.Container(widgets=fields, layout="horizontal", labels=False)
    row.margins = 0, 0, 0, 0
    return row


class Panel(widgets.Container):
    def __init__(self, viewer: napari.Viewer) -> None:
        self.viewer, self.worker, self._cancelled = viewer, None, Event()
        self._counted = ""  # what the bar counts
        self.image = widgets.ComboBox(label="Image", choices=self._images)
        self.kind = widgets.ComboBox(label="PSF", choices=list(KINDS))
        self.aperture = _text("NA", "such as 1.4", "The objective's numerical aperture")
        self.wavelength = _text("Wavelength", "in nm, such as 520", "Of the emission: one, or one for each channel")
        self.immersion = _text("Immersion", "guessed from the NA", "A refractive index, or air, water, oil, …")
        self.spacing = _text("Voxel", "Z, Y, X in µm", "The spacing in micrometres: Z, Y, X, or Y, X")
        self.psf_layer = widgets.ComboBox(label="Layer", choices=self._images)
        self.psf_file = widgets.FileEdit(label="File", tooltip="A PSF. For beads: a stack of them, if not this image")
        self.formula = _text("Formula", "such as gaussian:1.6", "Anything that --kernel takes")
        self.weights = widgets.FileEdit(label="Weights", tooltip="Your own, as for --denoiser. Empty for costa's")
        self.store = widgets.FileEdit(label="Write to", mode=FileDialogMode.OPTIONAL_FILE, filter="*.zarr")
        self.overwrite = widgets.CheckBox(text="replace it")
        self.wanted = {name: widgets.CheckBox(text=name) for name in ("residual", "uncertainty", "PSF")}
        self.preview = widgets.PushButton(text="Preview", tooltip="What is in view, or a box on the selected layer")
        self.restore, self.cancel = widgets.PushButton(text="Restore"), widgets.PushButton(text="Cancel")
        self.progress, self.copy = widgets.ProgressBar(), widgets.PushButton(text="Copy the command")
        self.messages, self.command = widgets.TextEdit(), widgets.TextEdit()
        self.messages.read_only = self.command.read_only = True
        fields = [self.image, self.kind, *(getattr(self, name) for name in _OPTICS), self.psf_layer, self.psf_file]
        form: widgets.Container = widgets.Container()
        form.extend([*fields, self.formula, self.weights, self.store, self.overwrite])  # which aligns their labels
        form.margins = 0, 0, 0, 0
        rows = _row(*self.wanted.values()), _row(self.preview, self.restore, self.cancel)
        super().__init__(widgets=[form, *rows, self.progress, self.messages, self.command, self.copy], labels=False)

        self.image.changed.connect(self._fill_in)
        for settings in (form, rows[0]):
            settings.changed.connect(self._update)
        self.preview.clicked.connect(lambda: self._start(is_preview=True))
        self.restore.clicked.connect(lambda: self._start(is_preview=False))
        self.cancel.clicked.connect(self._cancel)
        self.copy.clicked.connect(lambda: QApplication.clipboard().setText(self.command.value))  # type: ignore[union-attr]
        self.native.destroyed.connect(self._cancelled.set)
        self._set_running(None)
        self._fill_in()
        self._update()

    def _images(self, _: object) -> list[tuple[str, Image]]:
        return [(layer.name, layer) for layer in self.viewer.layers if isinstance(layer, Image)]

    def _is_lazy(self) -> bool:
        layer = self.image.value
        return layer is not None and not layer.rgb and not isinstance(finest(layer), np.ndarray)

    def _fill_in(self) -> None:
        """From the layer's file, or else from its scale."""
        if (layer := self.image.value) is None:
            return
        origin = origin_of(layer)
        how = origin.acquisition
        self.kind.value = next((channel.modality for channel in how.channels if channel.modality), self.kind.value)
        self.aperture.value, self.immersion.value = _listed([how.numerical_aperture]), _listed([how.immersion_index])
        self.wavelength.value = _listed(channel.emission for channel in how.channels)
        self.spacing.value = _listed(spacing_of(layer))
        source = origin.path or Path(layer.name).absolute()
        self.store.value = source.with_name(f"{source.name.partition('.')[0]}.restored.zarr")

    def _update(self) -> None:
        for name in {name for names in KINDS.values() for name in names}:
            getattr(self, name).visible = name in KINDS[self.kind.value]
        self.store.visible = self.overwrite.visible = self._is_lazy()
        try:
            self.command.value = self.request().command
        except CostaError:  # Fields are being typed in. A button tells what is wrong with them.
            self.command.value = ""

    def _kernels(self) -> list[str]:
        kind, file = self.kind.value, str(self.psf_file.value) if self.psf_file.line_edit.value else ""
        if KINDS[kind] is not _OPTICS:
            psf = self.psf_layer.value and str(file_of(self.psf_layer.value) or PSF_FILE)
            given = {
                "beads": f"beads:{file}" if file else kind,
                "layer": psf,
                "file": file,
                "formula": self.formula.value,
            }
            if not (kernel := given.get(kind, kind)):
                raise CostaError(f"the PSF's {kind} is missing")
            return [kernel]
        kernels = []
        for wavelength in self.wavelength.value.split(","):
            optics = {"NA": self.aperture.value, "wavelength": wavelength, "immersion": self.immersion.value}
            kernels.append(
                f"{kind}:" + ",".join(f"{key}={text.strip()}" for key, text in optics.items() if text.strip())
            )
        return kernels

    def request(self) -> Request:
        if (layer := self.image.value) is None:
            raise CostaError("open an image first")
        origin, kernels, is_lazy = origin_of(layer), self._kernels(), self._is_lazy()
        options = Options(kernel=kernels, dtype="float32", overwrite=is_lazy and self.overwrite.value)
        if KINDS[self.kind.value] is _OPTICS and self.spacing.value.strip():
            options = replace(options, spacing=parse_spacing(self.spacing.value))
        if self.weights.line_edit.value:
            options = replace(options, denoiser=str(self.weights.value))
        is_changed = origin.data is not None and not file_of(layer)
        return Request(
            origin.path if origin.path and not is_changed else Path(f"{layer.name}.tif"),
            options,
            tuple(name for name, box in self.wanted.items() if box.value),
            None if file_of(layer) else held(layer),
            origin.metadata,
            finest(self.psf_layer.value) if kernels == [PSF_FILE] and self.kind.value == "layer" else None,
            Path(self.store.line_edit.value) if is_lazy else None,
            letters_of(layer, "ZTC"),
        )

    def _start(self, is_preview: bool) -> None:
        try:
            request, layer = self.request(), self.image.value
            request, corner = previewed(request, self.viewer, layer) if is_preview else (request, [0] * layer.ndim)
        except CostaError as error:
            self.messages.value = f"Error: {error}"
            return
        self.command.value, self.messages.value = request.command, ""
        self._cancelled.clear()
        show = partial(self._show, layer, corner, "preview" if is_preview else "")
        self._set_running(create_worker(self._work, request, _connect={"returned": show}))

    def _work(self, request: Request) -> Outcome | str:
        """In the worker. What goes wrong comes back as a message."""
        try:
            return request.run(self._watch)
        except _Cancelled:
            return "Cancelled." + " Restore goes on from here." * bool(request.store)
        except Exception as error:
            return f"Error: {cause_of(request.source, error)}"

    def _watch(self, name: str, done: int, total: int) -> None:
        if self._cancelled.is_set():
            raise _Cancelled
        ensure_main_thread(self._advance)(name, done, total)

    def _advance(self, name: str, done: int, total: int) -> None:
        """A block's rounds do not take the bar from the blocks."""
        if name != "rounds" or self._counted in ("", name):
            self._counted, self.progress.max, self.progress.value = name, total, done
            self.progress.native.setFormat(f"%v of %m {name}")

    def _cancel(self) -> None:
        self._cancelled.set()
        self.messages.value = "Stopping…"

    def _set_running(self, worker: Any) -> None:
        self.worker, self._counted, self.progress.max = worker, "", 0  # a bar with no end, until something is counted
        self.preview.enabled = self.restore.enabled = worker is None
        self.cancel.enabled = self.progress.visible = worker is not None

    def _show(self, source: Image, corner: list[int], prefix: str, outcome: Outcome | str) -> None:
        self._set_running(None)
        if isinstance(outcome, str) or self._cancelled.is_set():
            self.messages.value = outcome if isinstance(outcome, str) else "Cancelled."
            return
        layers, selected = self.viewer.layers, self.viewer.layers.selection.active
        for kind, levels in outcome.images.items():
            name = " ".join(filter(None, [source.name, kind, prefix]))
            if prefix and name in layers:
                layers.remove(name)
            layers.append(as_layer(levels, kind, name, source, corner))
        if prefix and selected in layers:  # so that a drawn box serves the next preview too
            layers.selection.active = selected
        lines = [*(f"Warning: {line}" for line in outcome.warnings), *(f"Note: {line}" for line in outcome.notes)]
        self.messages.value = "\n\n".join(lines) or "Done."
