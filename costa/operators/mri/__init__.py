"""Cartesian MRI: coils, their maps, and the smooth phase of the image."""
