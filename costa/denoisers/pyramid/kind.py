"""The pyramid denoiser, for storage and training."""

from costa.denoisers.kinds import Kind
from costa.denoisers.pyramid.network import PyramidConfig, PyramidDenoiser

KIND = Kind(PyramidConfig, PyramidDenoiser, optimizer="muon", weight_decay=0.08)
