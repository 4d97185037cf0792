"""The two kinds of .h5: ISMRMRD, with a record for each line, and fastMRI's, with one array and the same header."""

from pathlib import Path

import h5py

from costa.errors import CostaError
from costa.restoration.files.mri.encoding import Encoding
from costa.restoration.files.mri.ismrmrd import read_ismrmrd
from costa.restoration.files.mri.scan import Scan, check_count


def _read_fastmri(file: h5py.File) -> Scan:
    stored = file["kspace"]
    if stored.dtype.kind != "c" or stored.ndim not in (3, 4):
        raise CostaError(f"its kspace must be complex (slices, [coils,] H, W), not {stored.dtype} {stored.shape}")
    check_count(stored.shape, file.id.get_filesize())
    if "mask" in file and file["mask"].size > stored.size:
        raise CostaError(f"its mask is {file['mask'].shape}, but its kspace is {stored.shape}")
    kspace = stored[()].reshape(len(stored), -1, *stored.shape[-2:])
    scan = Scan(kspace * (file["mask"][()] != 0) if "mask" in file else kspace, "Z")
    return Encoding(file["ismrmrd_header"]).sized(scan, (2, 0, 1)) if "ismrmrd_header" in file else scan


def read_hdf5(path: Path) -> Scan:
    with h5py.File(path, "r") as file:
        if "kspace" in file:
            return _read_fastmri(file)
        groups = [item for item in file.values() if isinstance(item, h5py.Group) and {"xml", "data"} <= set(item)]
        if not groups:
            raise CostaError("it holds neither fastMRI's kspace nor an ISMRMRD dataset")
        return read_ismrmrd(groups[-1])
