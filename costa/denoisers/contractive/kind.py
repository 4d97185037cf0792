"""The contractive denoiser, for storage and training."""

from costa.denoisers.contractive.config import ContractiveConfig
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.kinds import Kind

KIND = Kind(ContractiveConfig, ContractiveDenoiser)
