"""A result as pictures, for a report and for a notebook."""

import io
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor, view_as_real
from torch.nn.functional import avg_pool2d

from costa.images.figures import show_pictures
from costa.images.tensors import displayable, stretched
from costa.measurement.measurement import RestorerName
from costa.measurement.unit import NARROW
from costa.operators.adapter.stacked import parts_of

if TYPE_CHECKING:
    from costa.restoration.result import Restoration

LARGEST_SIDE = 1200
# In standard deviations: the ends of the residual's colours. Red is what the input has more of.
RESIDUAL_RANGE = 4


def step_for(image: Tensor) -> int:
    return -(-max(image.shape) // LARGEST_SIDE)


def on_one_scale(images: Mapping[str, Tensor], photon_limited: bool) -> dict[str, np.ndarray]:
    """Each is (1, C, H, W), and the first sets the scale."""
    shrunk = {name: avg_pool2d(x.float().cpu(), step_for(x), ceil_mode=True)[0] for name, x in images.items()}
    first = next(iter(shrunk.values()))
    finite = first[first.isfinite()]
    if len(finite) and photon_limited:
        shrunk = {name: stretched(x, finite) for name, x in shrunk.items()}
    elif len(finite) and len(first) == 2:
        shrunk = {name: x / finite.abs().max().clamp(min=1) for name, x in shrunk.items()}
    elif len(finite) and (span := finite.max() - finite.min()) > 0 and not NARROW <= span <= 2:
        shrunk = {name: (x - finite.min()) / span for name, x in shrunk.items()}
    return {name: displayable(x) for name, x in shrunk.items()}


def plane_of(image: Tensor) -> Tensor:
    """(1, C, H, W), from the first of any batch: the middle of further axes, and complex numbers as two channels."""
    image = view_as_real(image[:1, 0]).movedim(-1, 1) if image.is_complex() else image[:1]
    image = image.reshape(*[1] * (4 - image.ndim), *image.shape)
    while image.ndim > 4:
        image = image[:, :, image.shape[2] // 2]
    return image.float().cpu() if image.shape[1] <= 3 else image[:, :1].float().cpu()


def show_residual(axes: Axes, residual: Tensor, title: str = "residual", aspect: float | str = 1) -> None:
    """For (C, H, W). White noise keeps a deviation of 1 in the sum of the channels."""
    step, plane = step_for(residual), residual.sum(0).cpu() / len(residual) ** 0.5
    limits = {"vmin": -RESIDUAL_RANGE, "vmax": RESIDUAL_RANGE}
    axes.imshow(plane[::step, ::step].numpy(), cmap="RdBu_r", aspect=aspect, **limits)  # type: ignore[arg-type]
    axes.set_title(f"{title}, ±{RESIDUAL_RANGE}σ", fontsize=10)
    axes.axis("off")


def as_png(result: "Restoration") -> bytes:
    """The first image of a batch, the first part of a stack, and the middle plane of a volume."""
    figure, stream = Figure(figsize=(11, 4), layout="constrained"), io.BytesIO()
    axes, x = figure.subplots(1, 3), plane_of(result.x)
    y, residual = (plane_of(parts_of(each)[0]) for each in (result.details.y, result.residual))
    photon_limited, inspected = result.restorer == RestorerName.PHOTON_LIMITED, result.details.inspected
    if is_picture := inspected is None or inspected.operator.convolution is not None:
        pictures = on_one_scale({"input": y, "result": x}, photon_limited)
    else:  # in a unit of its own, and often with a far wider range
        pictures = on_one_scale({"input": y.norm(dim=1, keepdim=True)}, True) | on_one_scale({"result": x}, False)
    show_pictures(axes, pictures)
    show_residual(axes[2], residual[0])
    for each in () if is_picture or y.shape[2:] == x.shape[2:] else axes[::2]:
        each.set(aspect="auto", box_aspect=x.shape[2] / x.shape[3])
    if len(result.x) > 1:
        figure.suptitle(f"image 0 of {len(result.x)}", fontsize=10)
    figure.savefig(stream, format="png")
    return stream.getvalue()
