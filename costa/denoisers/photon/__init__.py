"""The networks of the restorer for photon-limited images."""
