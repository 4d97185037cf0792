"""The weakly convex ridge regularizer (Goujon, Neumayer and Unser, SIAM J. Imaging Sciences 2024)."""

import torch
import torch.nn.functional as F
from deepinv.models.deal import MultiConv2d
from torch import Tensor, nn

from costa.baselines.objective import total
from costa.denoisers.third_party.state_dicts import State, fill

# A state dict does not record these: they are the configuration of the authors' WCRR-CNN.
KNOT_RANGE = 0.1
MAX_SIGMA = 30 / 255


class RidgeRegularizer(nn.Module):
    """R(x) = Σᵢ Σ ψ(αᵢ Wᵢ x) / αᵢ², over filters and pixels, on each channel of x as a grey image.

    ‖W‖ = 1, and ψ′ = μ φ₊ − φ₋ for odd linear splines φ± with slopes in [0, 1], so R + ½‖·‖² is convex.
    αᵢ = exp(sᵢ(σ)) / 255σ, for linear splines sᵢ. `convex` and `concave` hold φ± at the knots, and
    `scaling` holds s.
    """

    def __init__(self, filters: MultiConv2d, convex: Tensor, concave: Tensor, mu: Tensor, scaling: Tensor) -> None:
        super().__init__()
        self.filters = filters
        self.spacing = 2 * KNOT_RANGE / (len(convex) - 1)
        values = mu * self._project(convex) - self._project(concave)
        integral = F.pad(torch.cumulative_trapezoid(values, dx=self.spacing), (1, 0))
        self.values = nn.Buffer(values)
        self.slopes = nn.Buffer(values.diff() / self.spacing)
        self.integral = nn.Buffer(integral - integral[len(integral) // 2])
        self.scaling = nn.Buffer(scaling)

    @classmethod
    def from_state(cls, state: State) -> "RidgeRegularizer":
        """Read the authors' state dict."""
        prefix = "conv_layer."
        layers = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        kernels = [layers["conv_layers.0.parametrizations.weight.original"]]
        while (key := f"conv_layers.{len(kernels)}.weight") in layers:
            kernels.append(layers[key])
        widths, sides = [len(kernel) for kernel in kernels], [kernel.shape[-1] for kernel in kernels]
        filters = fill(MultiConv2d([1, *widths], sides), layers)
        with torch.no_grad():
            filters.spectral_norm()
        convex, concave = (state[f"activation_{part}.coefficients"].flatten() for part in ("cvx", "ccv"))
        scaling = state["spline_scaling.coefficients"]
        if len(scaling) != widths[-1]:
            raise ValueError(f"it scales {len(scaling)} filters, and has {widths[-1]}")
        return cls(filters, convex.float(), concave.float(), state["mu_"].float().exp(), scaling.float())

    @property
    def lipschitz(self) -> float:
        """A bound on the Lipschitz constant of ∇R."""
        return float(self.slopes.abs().max())

    def forward(self, x: Tensor, sigma: float) -> Tensor:
        """R(x) for each image."""
        alpha = self._alpha(sigma)
        t = alpha * self.filters(x.flatten(0, 1)[:, None])
        knot, offset = self._locate(t)
        beyond = (t.abs() - KNOT_RANGE).clamp(min=0)
        psi = self.integral[knot] + offset * (self.values[knot] + offset * self.slopes[knot] / 2)
        return total(((psi + beyond * self.values[-1]) / alpha.square()).reshape(len(x), -1))

    def gradient(self, x: Tensor, sigma: float) -> Tensor:
        alpha = self._alpha(sigma)
        knot, offset = self._locate(alpha * self.filters(x.flatten(0, 1)[:, None]))
        return self.filters.transpose((self.values[knot] + offset * self.slopes[knot]) / alpha).view_as(x)

    def _project(self, values: Tensor) -> Tensor:
        """Checkpoints hold the splines before their constraints: slopes in [0, 1], flat ends, odd."""
        rises = F.pad(values.diff().clamp(0, self.spacing)[1:-1], (2, 1))
        spline = rises.cumsum(0)
        return (spline - spline.flip(0)) / 2

    def _locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The knot to the left of t, and the distance from it. ψ′ is constant past the last knots."""
        t = t.clamp(-KNOT_RANGE, KNOT_RANGE)
        knot = ((t + KNOT_RANGE) / self.spacing).long().clamp(0, len(self.slopes) - 1)
        return knot, t - (knot - len(self.slopes) / 2).to(t.dtype) * self.spacing

    def _alpha(self, sigma: float) -> Tensor:
        intervals = self.scaling.shape[1] - 1
        position = sigma / MAX_SIGMA * intervals
        knot = min(int(position), intervals - 1)
        s = torch.lerp(self.scaling[:, knot], self.scaling[:, knot + 1], position - knot)
        return (s.exp() / (255 * sigma + 1e-5)).view(1, -1, 1, 1)
