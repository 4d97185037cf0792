"""The contraction that Algorithm 1 blends in."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor, nn

from costa.checks import check_positive
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.contractive.precision import full_precision
from costa.errors import CostaError
from costa.linalg import Map
from costa.measurement.linearization import is_nonlinear, linearized
from costa.measurement.scaled import Noise, scaled_problem
from costa.measurement.unit import relative_levels
from costa.operators.complex_images import as_channels, from_channels
from costa.operators.data_term import DataTerm, column
from costa.operators.operator import Operator
from costa.operators.slices import Slices
from costa.stabilizer.fixed_point import Solution, find_fixed_point
from costa.stabilizer.implicit import following, with_gradients
from costa.stabilizer.parts import default_settings, fit_parts, foreign_parts
from costa.stabilizer.risk import RiskEstimate

if TYPE_CHECKING:
    from deepinv.physics import Physics

    from costa.operators.adapter.stacked import Measurements
    from costa.solvers.operators import Denoise

Kind = Literal["S", "R", "D"]
TOLERANCE = 1e-4
ROUGH_ITERATIONS = 30


def stated_kappa(denoiser: object) -> float:
    """The factor by which the denoiser says that it contracts."""
    kappa = getattr(denoiser, "kappa", None)
    if not callable(denoiser) or not isinstance(kappa, Real | Tensor):
        raise CostaError(
            f'an anchor needs a contractive denoiser, such as "anchor" or one of yours that states its factor '
            f"as `kappa`, not {type(denoiser).__name__}"
        )
    if not 0 <= (value := torch.as_tensor(kappa, dtype=torch.float64).max().item()) < 1:
        raise CostaError(f"a contractive denoiser's kappa must lie in [0, 1), not {value:g}")
    return value


def move_to(device: torch.device, *denoisers: object) -> None:
    """In place, those that are modules."""
    for denoiser in denoisers:
        if isinstance(denoiser, nn.Module):
            denoiser.to(device)


class Anchor:
    """S = D_σ ∘ prox of ρf: a κ-contraction whose fixed point p is a fair reconstruction of y.

    Args:
        denoiser: `load_denoiser("anchor")`, or any `denoiser(x, sigma)` that states its Lipschitz constant as `kappa`.
            It is moved to y's device. Make a new anchor when its weights change.
        physics: Any deepinv physics. A nonlinear one is linearized once, here.
        y: The measurements, of images or volumes in any unit. S, p and `sigma` are in that unit.
        sigma: The denoiser's level. Without it, the one that suits `noise` and the physics.
        rho: The weight of the data term. Without it, likewise.
        noise: The noise level of y, or "auto". Without it, `sigma` stands in.
        kind: "S" is D ∘ prox, "R" is prox ∘ D, and "D" is the denoiser alone.
        init: For a nonlinear physics, the image from which its linearization is sought. If it is complex, so is p.
    """

    @torch.no_grad()
    def __init__(
        self,
        denoiser: Denoise,
        physics: Physics | Operator,
        y: Measurements,
        sigma: float | Tensor | None = None,
        rho: float | None = None,
        *,
        noise: Noise | None = None,
        kind: Kind = "S",
        init: Tensor | None = None,
    ) -> None:
        self.kappa = stated_kappa(denoiser)
        if kind not in ("S", "R", "D"):
            raise CostaError(f"kind must be S, R or D, not {kind!r}")
        check_positive(rho=rho)
        if noise is None and sigma is None:
            raise CostaError('an anchor needs noise=, the noise level of y or "auto", or sigma=')
        level = 0.0 if noise is None else noise
        self._y, self._is_complex = y, False
        if is_nonlinear(physics):
            physics, y, self._is_complex = linearized(physics, y, level, init)
        data, unit, levels = scaled_problem(physics, y, level)
        data = data.for_anchor()
        like = data.backprojection
        move_to(like.device, denoiser)
        self.unit, self._inner = unit, isinstance(physics, DataTerm)
        self._sigma = None if sigma is None else relative_levels(sigma, unit, "sigma")
        if noise is None and self._sigma is not None:
            levels = self._sigma * data.amplification
        self._denoiser, self._data, self._noise, self._rho, self._kind = denoiser, data, levels, rho, kind
        own_sigma, self.rho = self._settings()
        self.sigma = own_sigma * unit
        self._denoise, self._prox, self._start = self._parts(data, own_sigma, self.rho)
        self._rough = None if kind == "D" or (rough := data.rough()) is data else rough
        # An iterative prox is exact to float32 only.
        self.finest_tolerance = 1e-11 if like.dtype == torch.float64 and self._rough is None else TOLERANCE
        self._solved: dict[tuple[float, int], Solution] = {}

    def _settings(self) -> tuple[Tensor, Tensor]:
        sigma, rho = default_settings(self._denoiser, self._data, self._noise)
        return (
            sigma if self._sigma is None else self._sigma,
            rho if self._rho is None else torch.full_like(rho, self._rho),
        )

    def _parts(self, data: DataTerm, sigma: Tensor, rho: Tensor, recorded: bool = False) -> tuple[Map, Map, Tensor]:
        """D, the prox, and a start for the search for p."""
        denoiser, slices = self._denoiser, Slices(data.backprojection)
        sliced, (noises, sigmas, rhos) = slices.data(data), map(slices.repeat, (self._noise, sigma, rho))
        if isinstance(denoiser, ContractiveDenoiser):
            parts = fit_parts(denoiser, sliced, noises, sigmas, rhos, kappa=self.kappa, recorded=recorded)
        else:
            parts = foreign_parts(denoiser, sliced, noises, sigmas, rhos, recorded)
        prox = (lambda x: x) if self._kind == "D" else slices.on_volumes(parts.prox)
        return slices.on_volumes(parts.denoise), prox, slices.join(parts.start)

    def _step(self, denoise: Map, prox: Map, x: Tensor) -> Tensor:
        return prox(denoise(x)) if self._kind == "R" else denoise(prox(x))

    def _in_users_unit(self, x: Tensor) -> Tensor:
        return x if self._inner else from_channels(x * column(self.unit, x), self._is_complex)

    @full_precision()
    def __call__(self, x: Tensor) -> Tensor:
        x = x if self._inner else as_channels(x) / column(self.unit, x)
        return self._in_users_unit(self._step(self._denoise, self._prox, x))

    @torch.no_grad()
    def _solve(self, tolerance: float, iterations: int) -> Solution:
        start, momentum = self._start, isinstance(self._denoiser, ContractiveDenoiser)
        if self._rough is not None:  # the exact prox is dear, and needed only to vouch for the last steps
            rough, steps = self._rough.proximal(self.rho), min(iterations, ROUGH_ITERATIONS)
            start = find_fixed_point(self._denoise, rough, start, self.kappa, tolerance, steps, momentum).z
        return find_fixed_point(self._denoise, self._prox, start, self.kappa, tolerance, iterations, momentum)

    def fixed_point(
        self, tolerance: float = TOLERANCE, max_iterations: int = 1000, differentiable: bool = False
    ) -> Tensor:
        """p, to a guaranteed relative error of `tolerance`. Warns if the iterations run out first.

        If `differentiable`, gradients pass to the denoiser and to y, at constant memory.
        """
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
        p = self._image(z)
        if differentiable and torch.is_grad_enabled():
            with full_precision():
                denoise, prox, _ = self._parts(self._following_y(), *self._settings(), recorded=True)
                p = with_gradients(lambda x: self._step(denoise, prox, x), p, tolerance, max_iterations)
        return self._in_users_unit(p)

    def risk_estimate(self, p: Tensor) -> RiskEstimate:
        """For one run from p, this anchor's fixed point."""
        return RiskEstimate(self._data, self._noise, 1.0 if self._inner else self.unit, p)

    def _following_y(self) -> DataTerm:
        data, parts = self._data, [self._y] if isinstance(self._y, Tensor) else list(self._y)
        if self._inner or not any(part.requires_grad for part in parts):
            return data
        change = torch.cat([(part - part.detach()).flatten(1) for part in parts], dim=1).view_as(data.y)
        # The parts of a stack are weighed by their noise.
        return following(data, getattr(data, "weights", 1) * change / column(self.unit, change))

    def near_fixed_point(self, tolerance: float, max_iterations: int) -> Tensor:
        """As near to p as that many iterations come, with no guarantee and no warning."""
        return self._in_users_unit(self._image(self._solve(tolerance, max_iterations).z))

    @torch.no_grad()
    def _image(self, z: Tensor) -> Tensor:
        return z.clone() if self._kind == "R" else self._denoise(z)
