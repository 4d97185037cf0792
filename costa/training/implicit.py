"""The anchor's fixed point as a differentiable function of the denoiser, at constant memory."""

import torch
from torch import Tensor

from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.contractive.step import DenoisingStep
from costa.linalg import conjugate_gradient
from costa.operators.data_term import DataTerm, column
from costa.operators.iterative.implicit_solve import with_implicit_gradient
from costa.stabilizer.fixed_point import find_fixed_point
from costa.stabilizer.parts import default_settings, fit_parts


def implicit_fixed_point(
    denoiser: ContractiveDenoiser,
    data: DataTerm,
    noise: Tensor,
    drafts: int = 1,
    forward_steps: int = 12,
    backward_steps: int = 8,
) -> Tensor:
    """p = D(P(p)), where P is the prox. Only the last step is recorded for autograd.

    Differentiating the equation turns a gradient g at p into g + w, with (I + ρAᵀA − D′)w = D′g.
    That matrix is symmetric positive definite, and the prox is close to its inverse.
    """
    sigma, rho = default_settings(denoiser, data, noise)
    denoise, prox, start = fit_parts(denoiser, data, noise, sigma, rho, drafts)
    with torch.no_grad():
        settled = denoise(find_fixed_point(denoise, prox, start, denoiser.kappa, 0, forward_steps).z)
    assert isinstance(denoise, DenoisingStep)
    z = prox(settled)
    p = denoise(z)
    z, rho = z.detach(), rho.detach()  # the backward pass must not keep the graph alive

    def matrix(w: Tensor) -> Tensor:
        return w + column(rho, w) * data.normal(w) - denoise.jacobian_product(z, w)

    def adjoint_solve(g: Tensor) -> Tensor:
        b = denoise.jacobian_product(z, g)
        return g + conjugate_gradient(matrix, b, backward_steps, tolerance=0, preconditioner=data.resolvent(rho))

    return with_implicit_gradient(p, p, adjoint_solve)
