"""The network for counted light, for storage and training."""

from costa.denoisers.counted.network import CountedConfig, CountedNetwork
from costa.denoisers.kinds import Kind

KIND = Kind(CountedConfig, CountedNetwork, optimizer="muon")
