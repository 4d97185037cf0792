"""The formats of microscope makers. They are only read, and their results go to OME-TIFF."""
