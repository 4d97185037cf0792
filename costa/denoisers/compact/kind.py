"""The compact denoiser, for storage and training."""

from costa.denoisers.compact.network import CompactConfig, CompactDenoiser
from costa.denoisers.kinds import Kind

KIND = Kind(CompactConfig, CompactDenoiser, optimizer="muon")
