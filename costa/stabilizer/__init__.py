"""Algorithm 1, its converging relative, and their anchors."""
