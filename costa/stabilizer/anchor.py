"""The contraction that Algorithm 1 blends in."""

import warnings
from typing import Literal

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from costa.checks import check_positive
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.contractive.precision import full_precision
from costa.errors import CostaError
from costa.measurement.scaled import Noise, scaled_problem
from costa.measurement.unit import relative_levels
from costa.operators.adapter.stacked import Measurements
from costa.operators.data_term import DataTerm, column
from costa.operators.slices import Slices
from costa.stabilizer.fixed_point import Solution, find_fixed_point
from costa.stabilizer.parts import default_settings, fit_parts

Kind = Literal["S", "R", "D"]
ROUGH_ITERATIONS = 30


def check_contractive(denoiser: object) -> ContractiveDenoiser:
    if not isinstance(denoiser, ContractiveDenoiser):
        raise CostaError(f'an anchor needs a contractive denoiser, such as "anchor", not {type(denoiser).__name__}')
    return denoiser


class Anchor:
    """S = D_σ ∘ prox of ρf: a κ-contraction whose fixed point p is a fair reconstruction of y.

    Args:
        denoiser: A contractive denoiser, such as `load_denoiser("anchor")`. Its weights are read once, here.
        physics: Any deepinv linear physics.
        y: The measurements, of images or volumes in any unit. S, p and `sigma` are in that unit.
        sigma: The denoiser's level. Without it, the one that suits `noise` and the physics.
        rho: The weight of the data term. Without it, likewise.
        noise: The noise level of y, or "auto". Without it, `sigma` stands in.
        kind: "S" is D ∘ prox, "R" is prox ∘ D, and "D" is the denoiser alone.
    """

    @torch.no_grad()
    def __init__(
        self,
        denoiser: ContractiveDenoiser,
        physics: LinearPhysics | DataTerm,
        y: Measurements,
        sigma: float | Tensor | None = None,
        rho: float | None = None,
        *,
        noise: Noise | None = None,
        kind: Kind = "S",
    ) -> None:
        check_contractive(denoiser)
        if kind not in ("S", "R", "D"):
            raise CostaError(f"kind must be S, R or D, not {kind!r}")
        check_positive(rho=rho)
        if noise is None and sigma is None:
            raise CostaError('an anchor needs noise=, the noise level of y or "auto", or sigma=')
        data, unit, levels = scaled_problem(physics, y, 0.0 if noise is None else noise)
        data = data.for_anchor()
        like = data.backprojection
        if denoiser.tau_logit.device != like.device:
            raise CostaError(f"the denoiser is on {denoiser.tau_logit.device} and y on {like.device}")
        self._unit = None if isinstance(physics, DataTerm) else column(unit, like)
        own_sigma = None if sigma is None else relative_levels(sigma, unit, "sigma")
        if noise is None and own_sigma is not None:
            levels = own_sigma * data.amplification
        default_sigma, default_rho = default_settings(denoiser, data, levels)
        own_sigma = default_sigma if own_sigma is None else own_sigma
        self.sigma = own_sigma * unit
        self.rho = default_rho if rho is None else torch.full_like(default_rho, rho)
        self.kappa = denoiser.kappa
        self._kind = kind
        slices = Slices(like)
        noises, sigmas, rhos = map(slices.repeat, (levels, own_sigma, self.rho))
        parts = fit_parts(denoiser, slices.data(data), noises, sigmas, rhos, kappa=self.kappa)
        self._denoise, self._start = slices.on_volumes(parts.denoise), slices.join(parts.start)
        self._prox = (lambda x: x) if kind == "D" else slices.on_volumes(parts.prox)
        self._rough = None if kind == "D" or (rough := data.rough()) is data else rough
        self._solved: dict[tuple[float, int], Solution] = {}

    def _in_users_unit(self, x: Tensor) -> Tensor:
        return x if self._unit is None else x * self._unit

    @full_precision()
    def __call__(self, x: Tensor) -> Tensor:
        x = x if self._unit is None else x / self._unit
        return self._in_users_unit(self._prox(self._denoise(x)) if self._kind == "R" else self._denoise(self._prox(x)))

    def _solve(self, tolerance: float, iterations: int) -> Solution:
        start = self._start
        if self._rough is not None:  # the exact prox is dear, and needed only to vouch for the last steps
            rough = self._rough.proximal(self.rho)
            start = find_fixed_point(
                self._denoise, rough, start, self.kappa, tolerance, min(iterations, ROUGH_ITERATIONS)
            ).z
        return find_fixed_point(self._denoise, self._prox, start, self.kappa, tolerance, iterations)

    @torch.no_grad()
    def fixed_point(self, tolerance: float = 1e-4, max_iterations: int = 1000) -> Tensor:
        """p, to a guaranteed relative error of `tolerance`. Warns if the iterations run out first."""
        key = tolerance, max_iterations
        if key not in self._solved:
            self._solved = {key: self._solve(*key)}
        z, error, _ = self._solved[key]
        if not (error <= tolerance).all():
            warnings.warn(
                f"the anchor's fixed point hit the cap of {max_iterations} iterations, with a relative error "
                f"of up to {error.max():.1e} where {tolerance:.1e} was asked for",
                stacklevel=2,
            )
        return self._image(z)

    @torch.no_grad()
    def near_fixed_point(self, tolerance: float, max_iterations: int) -> Tensor:
        """As near to p as that many iterations come, with no guarantee and no warning."""
        return self._image(self._solve(tolerance, max_iterations).z)

    def _image(self, z: Tensor) -> Tensor:
        return self._in_users_unit(z.clone() if self._kind == "R" else self._denoise(z))
