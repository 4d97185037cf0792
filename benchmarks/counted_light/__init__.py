"""What the suites for counted light share. Their scenes are not drawn by the code that trains the network."""
