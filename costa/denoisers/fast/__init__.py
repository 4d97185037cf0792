"""Convolutions compiled for CPUs."""
