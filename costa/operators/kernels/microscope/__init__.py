"""A microscope's PSF from its optics."""
