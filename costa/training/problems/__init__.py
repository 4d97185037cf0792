"""What the restorer is trained on. Each problem is drawn on the CPU from its own seed, so any device gets the same."""
