"""The reader of scan archives: plain sinograms of any scanner in one .npz file."""

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.files import about
from ..io.options import ScanOptions
from ..io.tables.timing import read_timing
from .contract import Content, timing_facts

if TYPE_CHECKING:
    from ..scans.scan import Scan

FORMAT = "a scan archive (.npz)"
COMMAND_OPTIONS = {"info": (), "convert": (), "denoise": ()}
Options = ScanOptions


def sniff(path: Path) -> bool:
    """Whether the file is named like an archive, or is a zip file of arrays. A workbook is a zip file too."""
    if path.suffix.lower() == ".npz":
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def holds(path: Path) -> Content:
    """An archive always holds raw data."""
    return Content.RAW_DATA


def load(path: Path, options: ScanOptions) -> "Scan":
    """The archive's scan, on the grid and in the frames that `options` ask for."""
    from ..io.stored.archive import read_archive
    from ..scans.reframe import reframed

    frames = None if options.frames is None else read_timing(options.frames)
    scan = read_archive(path, shape=options.shape, voxel_size=options.voxel_size)
    if frames is None:
        return scan
    with about(path):
        return reframed(scan, frames)


def describe(path: Path, options: ScanOptions) -> dict[str, Any]:
    """The sinogram's shape, the image grid, the counts and the frames."""
    scan: Any = load(path, options)
    return {
        "format": "scan archive",
        "kind": "sinogram",
        "bins": list(scan.projector.out_shape),
        "shape": list(scan.grid.shape),
        "voxel_size_mm": list(scan.grid.voxel_size),
        "units": scan.units,
        "counts": round(float(scan.frame_counts.sum())),
        **timing_facts(scan.frames),
    }
