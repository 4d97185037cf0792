"""For storage."""

from costa.denoisers.counted.network import CountedConfig, CountedNetwork
from costa.denoisers.kinds import Kind

KIND = Kind(CountedConfig, CountedNetwork, optimizer="muon")
