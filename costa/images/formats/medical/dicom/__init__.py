"""DICOM, through pydicom. A file is one image or one multi-frame volume."""
