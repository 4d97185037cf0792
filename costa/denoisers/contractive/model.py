"""D_σ(x) = (1 − γτ)x − γ Wᵀ(ν(σ)⁻¹ ψ(ν(σ) Wx))."""

import math

import torch
from torch import Tensor, nn

from costa.denoisers.contractive.config import ContractiveConfig
from costa.denoisers.contractive.filters import Filters
from costa.denoisers.contractive.guide import LocalScale, Settings
from costa.denoisers.contractive.splines import Activation, NoiseScaling
from costa.denoisers.contractive.step import Backend, DenoisingStep
from costa.denoisers.noise_level import per_image

TAU_MIN, TAU_MAX = 0.0102, 0.135


class ContractiveDenoiser(nn.Module):
    """A gradient step on a strongly convex potential: a κ-contraction for every value of its parameters.

    `backend` is "auto" (the fused kernel for float32 on a CPU, else the reference), "reference" or "compile".
    """

    def __init__(self, config: ContractiveConfig | None = None) -> None:
        super().__init__()
        self.config = config = config or ContractiveConfig()
        self.backend: Backend = "auto"
        self.filters = Filters(config)
        self.activation = Activation(config)
        self.noise_scaling = NoiseScaling(config) if config.noise_scaling else None
        self.tau_logit = nn.Parameter(torch.tensor(-4.0))
        self.settings = Settings() if config.guide_groups else None
        self.local_scale = LocalScale(config.guide_groups) if config.guide_groups else None
        self._cache: tuple[Tensor, tuple[Tensor, Tensor]] | None = None

    @property
    def tau(self) -> Tensor:
        return TAU_MIN + (TAU_MAX - TAU_MIN) * self.tau_logit.double().sigmoid()

    @property
    def gamma(self) -> Tensor:
        return torch.ones_like(self.tau) if self.config.unit_step else 1 / (1 + 2 * self.tau)

    @property
    def kappa(self) -> float:
        """The tight factor: the Jacobian is symmetric, with eigenvalues in [1 − γ(1 + τ), 1 − γτ]."""
        gamma, tau = self.gamma, self.tau
        return torch.maximum((1 - gamma * tau).abs(), (1 - gamma * (1 + tau)).abs()).item()

    def forward(self, x: Tensor, sigma: float | Tensor, **kwargs: object) -> Tensor:
        return self.prepare(per_image(sigma, x), x.shape[1])(x)

    def prepare(self, sigma: Tensor, colours: int) -> DenoisingStep:
        """D_σ for a batch of images with `colours` channels, and one σ for each."""
        bank, table = self._bank_and_table()
        filters, gamma, tau = bank[:, : self.config.colours], self.gamma, self.tau
        if colours != self.config.colours:
            # Grey embeds in RGB by the isometry (1, 1, 1)/√3, which keeps ‖W‖ ≤ 1.
            filters = filters.sum(1, keepdim=True) / math.sqrt(self.config.colours)
        # With circular borders, a constant channel only shifts each response.
        bias = sigma[:, None] * bank[:, self.config.colours :].sum((1, 2, 3))
        inverse_nu = self.noise_scaling(sigma) if self.noise_scaling else torch.ones_like(bias)
        dtype = self.tau_logit.dtype
        return DenoisingStep(
            keep=(1 - gamma * tau).to(dtype),
            filters=filters.to(dtype),
            bias=bias.to(dtype),
            scale=(self.activation.spacing * inverse_nu).to(dtype),
            table=(-gamma * table).to(dtype),
            offset=(gamma * tau * self.config.centre).to(dtype) if self.config.centre else None,
            backend=self.backend,
        )

    def _bank_and_table(self) -> tuple[Tensor, Tensor]:
        parameters = [*self.filters.parameters(), *self.activation.parameters()]
        if torch.is_grad_enabled() and any(parameter.requires_grad for parameter in parameters):
            return self.filters(), self.activation()
        # Keyed on the values, so that no way of editing a parameter leaves the cache stale.
        with torch.inference_mode(False), torch.no_grad():
            key = torch.cat([parameter.flatten() for parameter in parameters])
            if self._cache is None or self._cache[0].device != key.device or not self._cache[0].equal(key):
                self._cache = key, (self.filters(), self.activation())
        return self._cache[1]
