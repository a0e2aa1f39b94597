"""One `load` for every file that this package reads."""

import zipfile
from typing import Any

from ..core.errors import InputError, noting_warnings
from ..core.files import PathName, about, existing_file
from ..io.archive import read_archive
from ..io.image import DynamicImage, is_nifti, read_nifti
from ..io.timing import read_timing
from ..recon.reframe import reframed
from ..recon.scan import Scan
from .options import LoadOptions


def load(path: PathName, **options: Any) -> Any:
    """Read a scan archive as a scan for `reconstruct`, or a NIfTI file as a `DynamicImage`.

    `frames` joins a scan's frames into longer ones. `shape` and `voxel_size` choose another grid.
    """
    path, chosen = existing_file(path), LoadOptions.parse(options)
    with noting_warnings() as noted:
        loaded = _read(path, chosen)
    if isinstance(loaded, Scan):
        loaded.source, loaded.warnings = (path.absolute(), chosen.given()), tuple(noted)
    return loaded


def _read(path: Any, options: LoadOptions) -> Scan | DynamicImage:
    if is_nifti(path):
        if options.given():
            raise InputError(f"{path}: this is an image, so {', '.join(options.given())} cannot be set")
        return read_nifti(path)
    if path.suffix.lower() == ".npz" or zipfile.is_zipfile(path):
        frames = None if options.frames is None else read_timing(options.frames)
        scan = read_archive(path, shape=options.shape, voxel_size=options.voxel_size)
        with about(path):
            return scan if frames is None else reframed(scan, frames)
    raise InputError(f"{path}: not a scan archive (.npz) or a NIfTI image (.nii, .nii.gz)")
