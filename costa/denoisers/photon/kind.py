"""The networks for photon-limited images, for storage and training."""

from costa.denoisers.kinds import Kind
from costa.denoisers.photon.network import PhotonConfig, PhotonNetwork

KIND = Kind(PhotonConfig, PhotonNetwork, optimizer="muon")
