"""Formats of medical scanners."""
