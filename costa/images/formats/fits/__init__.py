"""FITS files, through astropy."""
