"""The fused CPU kernels as a differentiable, threaded torch function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from costa.denoisers.contractive import bands, fused_kernels
from costa.denoisers.fast.simd import COPIES
from costa.denoisers.fast.threads import in_threads

BAND_ROWS = 32
# Below this many pixels a thread costs more than it saves.
PIXELS_PER_THREAD = 12_000


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


class _Launch:
    """One set of inputs, cut into bands."""

    def __init__(self, x: Tensor, filters: Tensor, bias: Tensor, scale: Tensor, maps: Tensor, table: Tensor):
        batch, colours, height, width = x.shape
        self.size = filters.shape[-1]
        per_image = -(-height // BAND_ROWS)
        self.rows = -(-height // per_image)
        self.tasks = batch * -(-height // self.rows)
        self.threads = max(1, min(torch.get_num_threads(), self.tasks, batch * height * width // PIXELS_PER_THREAD))
        flat = filters.detach().permute(0, 3, 2, 1).flatten(1)
        flat = pad(flat, (0, -flat.shape[1] % 4, 0, -flat.shape[0] % 4))
        self.inputs = [_array(tensor) for tensor in (x, flat, bias, scale, maps, table)]
        self.halos = np.empty((self.tasks, colours, self.size - 1, width), np.float32)

    def run(self, kernel: Callable[..., None], keep: float, *shared: np.ndarray, own: np.ndarray | None = None) -> None:
        """`own` has a part for each thread, which is passed last."""

        def share(thread: int, first: int, last: int) -> None:
            kernel(
                first, last, self.rows, self.size, keep, *self.inputs, *shared, *([] if own is None else [own[thread]])
            )

        in_threads(share, self.tasks, self.threads)

    def backward(self, keep: float, g: Tensor, for_x: bool, for_parameters: bool) -> list[Tensor]:
        x, flat, bias, _, maps, table = self.inputs
        d_x = np.empty_like(x if for_x else x[:0])
        tasks = self.tasks if for_parameters else 0
        shapes = [(tasks, *flat.shape), (tasks, bias.shape[1]), (tasks, bias.shape[1])]
        shapes += [maps.shape if for_parameters else (0, 0, 0, 0)]
        d_parameters = [np.zeros(shape, np.float32) for shape in shapes]
        d_table = np.zeros((self.threads, len(table) * for_parameters, table.shape[1], COPIES, 2), np.float32)
        self.run(fused_kernels.backward, keep, _array(g), d_x, self.halos, *d_parameters, own=d_table)
        if for_x:
            bands.add_halos(d_x, self.halos, self.rows)
        return [torch.from_numpy(array) for array in (d_x, *d_parameters, d_table)]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, keep: Tensor, *inputs: Tensor) -> Tensor:
        context.save_for_backward(keep, *inputs)
        launch = _Launch(*inputs)
        # numpy asks for huge pages, which makes a large output much cheaper to touch.
        out = np.empty(inputs[0].shape, np.float32)
        launch.run(fused_kernels.forward, keep.item(), out, launch.halos)
        bands.add_halos(out, launch.halos, launch.rows)
        return torch.from_numpy(out)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        keep, *inputs = context.saved_tensors
        x, filters = inputs[:2]
        for_x, for_parameters = context.needs_input_grad[1], any(context.needs_input_grad[2:])
        gradients = _Launch(*inputs).backward(keep.item(), g, for_x, for_parameters)
        d_x, d_flat, d_bias, d_scale, d_maps, d_table = gradients
        head = ((g * x).sum() if context.needs_input_grad[0] else None, d_x if for_x else None)
        if not for_parameters:
            return (*head, None, None, None, None, None)
        channels, colours, size, _ = filters.shape
        d_filters = d_flat.sum(0)[:channels, : colours * size * size].reshape(channels, size, size, colours)
        d_bias, d_scale = (per_band.view(len(x), -1, channels).sum(1) for per_band in (d_bias, d_scale))
        return (*head, d_filters.permute(0, 3, 2, 1), d_bias, d_scale, d_maps, d_table.sum((0, 3)))


def fused_step(keep: Tensor, *inputs: Tensor) -> Tensor:
    """Takes the arguments of `reference_step`, as float32 on the CPU."""
    return _Fused.apply(keep, *inputs)


def fused_jacobian_product(v: Tensor, keep: Tensor, *inputs: Tensor) -> Tensor:
    return _Launch(*inputs).backward(keep.item(), v, for_x=True, for_parameters=False)[0]
