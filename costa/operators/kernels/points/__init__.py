"""A PSF from the stars or beads in an image."""
