"""A physics on small images, as a sparse matrix. A projector such as tomography's then runs many times faster."""

import warnings
from copy import deepcopy
from typing import Any

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor
from torch.nn.functional import one_hot

from costa.errors import CostaError

MOST_ENTRIES = 50_000_000
COLUMNS_AT_ONCE = 64


@torch.no_grad()
def tabulated(physics: LinearPhysics, image: Tensor) -> LinearPhysics:
    """A copy whose A and adjoint, for images like this one, come from one call of A for each pixel."""
    shape, measured = image.shape[1:], physics.A(image[:1])
    if not isinstance(measured, Tensor) or measured.is_complex():
        raise CostaError("tabulate needs a physics that measures one real tensor")
    columns, entries = [], 0
    for pixels in torch.arange(shape.numel(), device=image.device).split(COLUMNS_AT_ONCE):
        columns.append(physics.A(one_hot(pixels, shape.numel()).to(image).view(-1, *shape)).flatten(1).to_sparse())
        if (entries := entries + len(columns[-1].values())) * shape.numel() > MOST_ENTRIES * (pixels[-1] + 1):
            raise CostaError(f"this physics has over {MOST_ENTRIES:,} entries as a matrix: turn tabulate off")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        transposed = torch.cat(columns).coalesce()
        backward, forward = transposed.to_sparse_csr(), transposed.t().coalesce().to_sparse_csr()

    def product(matrix: Tensor, transpose: Tensor, result: torch.Size) -> Any:
        return lambda v, **_: SparseProduct.apply(v.flatten(1), matrix, transpose).view(-1, *result)

    other = deepcopy(physics)
    vars(other).update(A=product(forward, backward, measured.shape[1:]), A_adjoint=product(backward, forward, shape))
    return other


class SparseProduct(torch.autograd.Function):
    """torch's own backward pass would transpose the matrix each time."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor, transpose: Tensor) -> Tensor:
        ctx.matrices = transpose, matrix
        with torch.autocast(rows.device.type, enabled=False):
            return (matrix @ rows.T.to(matrix.dtype).contiguous()).T.contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return SparseProduct.apply(gradient, *ctx.matrices), None, None
