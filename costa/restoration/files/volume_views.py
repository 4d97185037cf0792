"""A volume before and after, its residual and its kernel, from above and from the side."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import avg_pool2d

from costa.restoration.result import Restoration
from costa.restoration.showing import plane_of, show_residual


def _brightest(volume: Tensor) -> tuple[int, int]:
    """The plane and the row with the most light in one place, hot pixels aside."""
    pooled = avg_pool2d(volume.nan_to_num(0), 5, ceil_mode=True)
    plane, row, _ = np.unravel_index(int(pooled.argmax()), pooled.shape)
    return int(plane), min(5 * int(row) + 2, volume.shape[1] - 1)


def draw_volumes(figure: Figure, y: Tensor, result: Restoration, spacing: Sequence[float | None]) -> None:
    """Each view has its own range, since the result's peaks are far higher. A root of it shows the faint light."""
    before, after = y[0].mean(0).cpu(), result.x[0].mean(0).cpu()
    (plane, row), zoom = _brightest(before), after.shape[1] / before.shape[1]
    stretch = spacing[0] / spacing[2] if spacing and spacing[0] and spacing[2] else 1
    views = {"input": (before, plane, row, stretch), "result": (after, plane, int((row + 0.5) * zoom), zoom * stretch)}
    if (m := result.details.inspected) is not None and m.operator.convolution:
        taps = m.blur.kernel.pattern.cpu()
        views["kernel"] = (taps, len(taps) // 2, taps.shape[1] // 2, m.blur.scale * stretch)
    side = min(max(stretch * len(before) / before.shape[1], 0.3), 1.5)
    columns = [*figure.subplots(2, len(views) + 1, height_ratios=(1, side)).T]
    above, beside = columns.pop(2)
    if (residual := result.residual[0]).shape[1:] == before.shape:
        show_residual(above, residual[:, plane], "residual: xy")
        show_residual(beside, residual[:, :, row], "residual: xz", stretch)
    else:  # k-space
        show_residual(above, plane_of(result.residual)[0])
        beside.axis("off")
    for axes, (name, (volume, z, line, aspect)) in zip(columns, views.items(), strict=True):
        cuts = {f"xy, at z = {z}": (volume[z].numpy(), 1), f"xz, at y = {line}": (volume[:, line].numpy(), aspect)}
        values = np.nan_to_num(np.concatenate([cut.ravel() for cut, _ in cuts.values()]))
        low, high = np.quantile(values, [0.001, 1 if name == "kernel" else 0.9995])
        for ax, (title, (cut, ratio)) in zip(axes, cuts.items(), strict=True):
            ax.imshow(
                cut, cmap="gray", norm=PowerNorm(0.25 if name == "kernel" else 0.5, low, high, clip=True), aspect=ratio
            )
            ax.set_title(f"{name}: {title}", fontsize=10)
            ax.axis("off")
