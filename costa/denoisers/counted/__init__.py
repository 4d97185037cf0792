"""The network of the restorer for photon-limited data."""
