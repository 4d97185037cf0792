"""What the suites for photon-limited data share. Their scenes are not drawn by the code that trains the network."""
