"""The input, p and the result side by side, with the residual, what was left out, the kernel, η and θ."""

from collections.abc import Sequence
from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import max_pool2d

from costa.images.figures import BLUE, RED, plot_curve, save_figure, show_pictures
from costa.images.tensors import displayable
from costa.measurement.measurement import RestorerName
from costa.restoration.files.volume_views import draw_volumes
from costa.restoration.result import Restoration
from costa.restoration.showing import on_one_scale, plane_of, show_residual, step_for


def _left_out(picture: np.ndarray, measured: Tensor | None) -> dict[str, np.ndarray]:
    if measured is None:
        return {"every pixel was used": picture // 2}
    missing = ~measured.all(1)
    # One hot pixel must still show.
    marks = max_pool2d(max_pool2d(missing.float(), step_for(missing), ceil_mode=True), 3, 1, 1)[0].numpy() > 0
    title = f"{missing.sum():,} pixels left out, in red"
    return {title: np.where(marks[..., None], np.array([255, 40, 20], np.uint8), picture // 2)}


def _kernel_picture(kernel: Tensor) -> dict[str, np.ndarray]:
    return {f"kernel, {kernel.shape[1]}×{kernel.shape[0]}": displayable((kernel / kernel.max())[None])}


def write_report(
    y: Tensor, result: Restoration, path: Path, corrections: Sequence[str] = (), spacing: Sequence[float | None] = ()
) -> None:
    figure = Figure(figsize=(13, 8), layout="constrained")
    lines = dict.fromkeys([f"noise level {result.noise.item():.4g}", *corrections, *result.notes, *result.warnings])
    caption = "\n".join(fill(line, 170) for line in lines)
    if y.ndim == 5:
        draw_volumes(figure, y, result, spacing)
        figure.supxlabel(caption, fontsize=9, parse_math=False)
    else:
        _draw_planes(figure, y, result, caption)
    save_figure(figure, path)


def _draw_planes(figure: Figure, y: Tensor, result: Restoration, caption: str) -> None:
    grid = figure.add_gridspec(2, 1, height_ratios=(2, 1))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    photon_limited = result.restorer == RestorerName.PHOTON_LIMITED
    safe = "Richardson–Lucy alone" if photon_limited else "anchor's fixed point p"
    pictures = on_one_scale({"input": y, safe: result.p, "result": result.x}, photon_limited)
    show_pictures(top.subplots(1, 3), pictures)
    top.supxlabel(caption, fontsize=9, parse_math=False)
    inputs, m = {}, result.details.inspected
    if m is not None and m.operator.convolution:
        inputs = _left_out(pictures["input"], m.measured) | _kernel_picture(m.blur.kernel.pattern)
    residual, *panels = bottom.subplots(1, 1 + len(inputs) + 2 * (result.eta is not None), squeeze=False)[0]
    show_residual(residual, plane_of(result.residual)[0])
    show_pictures(panels[: len(inputs)], inputs)
    if result.eta is None or result.theta is None:
        return
    eta, theta = panels[-2:]
    plot_curve(eta, result.eta[:, 0].cpu().numpy(), "stability index η", color=RED)
    plot_curve(theta, result.theta[:, 0].cpu().numpy(), "weight θ of the anchor", color=BLUE)
    theta.set_ylim(-0.02, 1.02)
