"""TIFF, with the descriptions of ImageJ, OME and GeoTIFF."""
