"""The network for photon-limited data, for storage and training."""

from costa.denoisers.counted.network import CountedConfig, CountedNetwork
from costa.denoisers.kinds import Kind

KIND = Kind(CountedConfig, CountedNetwork, optimizer="muon")
