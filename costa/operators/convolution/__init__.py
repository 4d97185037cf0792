"""Blur and decimation."""
