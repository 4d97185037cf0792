"""From napari's layers to the job's input, and from its results to layers."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Shapes

from costa.errors import CostaError
from costa.images.regions.held import Held
from costa.images.regions.opening import open_lazily
from costa.images.stack import Arrangement
from costa.napari_plugin.reader import Origin
from costa.napari_plugin.request import Request
from costa.restoration.files.window import LEAST_SEEN, grown

RESIDUAL_LOOK = {"colormap": "bwr", "contrast_limits": (-4, 4)}


def finest(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def origin_of(layer: Image) -> Origin:
    """Another reader's layer has one too, if costa finds the same shape in the file's header."""
    if (origin := layer.metadata.get("costa")) and len(origin.axes) == layer.ndim - 2:
        return origin
    path = Path(layer.source.path) if layer.source.path else None
    lazy = open_lazily(path) if path else None
    if lazy and (*lazy.stack.arrangement.shape, *lazy.regions.size) == finest(layer).shape:
        return Origin(path, lazy.stack.arrangement.axes, lazy.stack.frames[0].metadata)
    return Origin(path)


def file_of(layer: Image) -> Path | None:
    """If the layer is that file, whole and unchanged."""
    origin = origin_of(layer)
    return origin.path if origin.data is finest(layer) else None


def held(layer: Image) -> Held:
    origin = origin_of(layer)
    return Held(finest(layer), layer.rgb, origin.axes, origin.acquisition)


def letters_of(layer: Image, names: str = "Z") -> str:
    """For each axis. From the last, those that have none take these `names`."""
    return Arrangement(shape=finest(layer).shape[: layer.ndim - 2], axes=origin_of(layer).axes).named(names) + "YX"


def spacing_of(layer: Image) -> list[float | None]:
    """In micrometres, from the file or else from the layer. A scale of 1 with no unit says nothing."""
    stated, spacing = dict(zip("ZYX", origin_of(layer).acquisition.spacing, strict=True)), []
    for letter, size, unit in zip(letters_of(layer), layer.scale, layer.units, strict=True):
        if letter in stated:
            own = (size * unit).m_as("µm") if unit.is_compatible_with("µm") else None if size == 1 else size
            spacing.append(stated[letter] or own)
    return spacing if spacing[0] else spacing[-2:]


def _seen(viewer: Viewer, layer: Image) -> list[slice]:
    """The last shape that was drawn on the selected layer, or else what is in view. Along other axes, the slice."""
    shape, drawn = np.array(finest(layer).shape[: layer.ndim]), viewer.layers.selection.active
    low, high = layer.corner_pixels * layer.downsample_factors[layer.data_level]
    if isinstance(drawn, Shapes) and drawn.data:
        corners = np.array([layer.world_to_data(_in_world(viewer, drawn, point)) for point in drawn.data[-1]])
        low, high = corners.min(0), corners.max(0)
    point = np.clip(np.rint(layer.world_to_data(viewer.dims.point)), 0, shape - 1)
    is_displayed = np.isin(np.arange(viewer.dims.ndim), viewer.dims.displayed)[-layer.ndim :]
    starts = np.where(is_displayed, np.rint(low), point).clip(0, shape).astype(int)
    stops = (np.where(is_displayed, np.rint(high), point) + 1).clip(0, shape).astype(int)
    if (stops <= starts).any():
        raise CostaError(f"the box or the view lies outside {layer.name}")
    return list(map(slice, starts.tolist(), stops.tolist()))


def _in_world(viewer: Viewer, shapes: Shapes, point: np.ndarray) -> tuple[float, ...]:
    return *viewer.dims.point[: -shapes.ndim], *shapes.data_to_world(point)


def previewed(request: Request, viewer: Viewer, layer: Image) -> tuple[Request, list[int]]:
    """Some planes about the one in view, at the time in view, in every channel. And where that begins in the layer."""
    shape, letters, seen = finest(layer).shape, letters_of(layer), _seen(viewer, layer)
    crop, others = {}, {}
    for axis, letter in enumerate(letters):
        if letter in "ZYX":
            crop[axis] = grown(seen[axis], LEAST_SEEN[0], shape[axis])
        elif letter != "C" and shape[axis] not in (1, len(request.options.kernels)):
            others[axis] = seen[axis]
    options = replace(request.options, crop=",".join(f"{axis.start}:{axis.stop}" for axis in crop.values()))
    request = replace(request, options=options, store=None)
    if others:
        array = finest(layer)[tuple(others.get(axis, slice(None)) for axis in range(layer.ndim))]
        request = replace(request, held=replace(held(layer), array=array))
    return request, [(crop | others).get(axis, slice(0, 0)).start for axis in range(layer.ndim)]


def as_layer(levels: list[Any], kind: str, name: str, like: Image, corner: list[int]) -> Image:
    """It lies on `like`, from this pixel on."""
    data: Any = levels if len(levels) > 1 else levels[0]
    if kind == "PSF":
        axes = [axis for axis, letter in enumerate(letters_of(like)) if letter in "ZYX"][-data.ndim :]
        scale, units = [1] * (data.ndim - len(axes)), ["pixel"] * (data.ndim - len(axes))
        scale, units = scale + [like.scale[axis] for axis in axes], units + [like.units[axis] for axis in axes]
        return Image(data, name=name, rgb=False, scale=scale, units=units, gamma=0.4, colormap="magma", visible=False)
    look: dict[str, Any] = {"colormap": like.colormap, "gamma": like.gamma, "blending": like.blending}
    if like.rgb and kind == "restored":
        look["contrast_limits"] = like.contrast_limits
    elif (
        isinstance(data, np.ndarray)
        and (finite := (sample := data.flat[:: 1 + data.size // 10**6])[np.isfinite(sample)]).size
    ):
        low, high = np.quantile(finite, [0.0005, 0.9995])
        look |= {"contrast_limits": (low, high)} if high > low else {}
    look |= RESIDUAL_LOOK if kind == "residual" else {}
    place = {key: getattr(like, key) for key in ("scale", "rotate", "shear", "affine", "units", "axis_labels")}
    place["translate"] = like.affine.inverse(like.data_to_world(corner))
    return Image(data, name=name, rgb=like.rgb, multiscale=len(levels) > 1, visible=kind == "restored", **look, **place)
