"""Simulated files, with the faults of real ones, for training and benchmarks."""
