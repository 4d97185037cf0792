"""Stacks of grey planes that stay on disk, and are read and written a region at a time."""
