"""The scan archive: plain sinograms of any scanner in one .npz file."""

from collections.abc import Collection, Mapping
from math import prod
from typing import Any

import numpy as np

from ...core.checks import checked_shape
from ...core.errors import InputError
from ...core.files import PathName, StoredArray, about, read_npz, write_npz
from ...core.frames import Frames
from ...core.grid import Grid, covering_shape
from ...core.options import check_names
from ...operators.lines import LineProjector
from ...scans.sinogram import SinogramScan

FORMAT_VERSION = 1
REQUIRED = ("counts", "lor_start", "lor_end", "frame_start", "frame_duration", "image_shape", "voxel_size")
OPTIONAL = ("view_axis", "factors", "frame_factors", "background", "origin", "affine", "units")
_PER_BIN = ("counts", "lor_start", "lor_end", "factors", "background")
# Every other array has a few values, or one for each frame.
_LARGEST_OTHER_BYTES = 1_000_000


def read_archive(path: PathName, *, shape: Any = None, voxel_size: Any = None) -> SinogramScan:
    """The scan in an .npz file. `shape` and `voxel_size` (mm) replace its grid by one around the same centre."""
    arrays = read_npz(path, newest_version=FORMAT_VERSION, check=_check_headers)
    with about(path):
        return scan_from_arrays(arrays, shape=shape, voxel_size=voxel_size, copy_lors=False)


def _check_keys(keys: Collection[str]) -> None:
    if "indptr" in keys:
        raise InputError("this is a kernel, not a scan archive")
    check_names(keys, REQUIRED + OPTIONAL)
    if missing := [key for key in REQUIRED if key not in keys]:
        raise InputError(f"a scan archive needs {', '.join(missing)}, which this one lacks")


def _check_headers(stored: Mapping[str, StoredArray]) -> None:
    """Refuse arrays whose sizes do not belong together. A megabyte of the file can stand for a gigabyte of them."""
    _check_keys(stored)
    for key, array in stored.items():
        if key in _PER_BIN and array.dtype.kind not in "biuf":
            raise InputError(f"{key} must hold real numbers, found {array.dtype}")
        if key not in _PER_BIN and array.nbytes > _LARGEST_OTHER_BYTES:
            raise InputError(
                f"{key} has shape {array.shape} and takes {array.nbytes / 1e6:.0f} MB, over its 1 MB limit"
            )
    start = stored["lor_start"].shape
    end = stored["lor_end"].shape
    if start != end or len(start) < 2 or start[-1] != 3:
        raise InputError(f"lor_start and lor_end must share a shape (bins..., 3), found {start}, {end}")
    bins = start[:-1]
    n_frames = stored["frame_start"].size
    if stored["frame_duration"].size != n_frames:
        raise InputError(f"frame_start has {n_frames} value(s), but frame_duration {stored['frame_duration'].size}")
    for key in ("counts", "background"):
        if key in stored and stored[key].size != prod(bins) * n_frames:
            raise InputError(
                f"{key} must have shape {(*bins, n_frames)}, the bins of lor_start and then {n_frames} frame(s), "
                f"found {stored[key].shape}"
            )
    if "factors" in stored and stored["factors"].size > prod(bins):
        raise InputError(f"factors must have the shape of the bins, {bins}, found {stored['factors'].shape}")


def scan_from_arrays(
    arrays: dict[str, Any], *, shape: Any = None, voxel_size: Any = None, copy_lors: bool = True
) -> SinogramScan:
    """The scan that an archive's arrays describe. `shape` and `voxel_size` are as for `read_archive`.

    `copy_lors=False` saves a copy of `lor_start` and `lor_end`, which must then never change.
    """
    _check_keys(arrays)
    image_shape = checked_shape("image_shape", arrays["image_shape"])
    if len(image_shape) != 3:
        raise InputError(f"image_shape needs 3 values, with 1 for the plane of a 2D image; found {image_shape}")
    # MATLAB saves every vector as a matrix of one row or column.
    small = {key: np.squeeze(value) for key, value in arrays.items() if key not in ("counts", "factors", "background")}
    grid = Grid(image_shape, small["voxel_size"], origin=small.get("origin"), affine=small.get("affine"))
    if shape is None and voxel_size is not None:  # the field stays the same, and a single plane stays one
        fitting = covering_shape(grid, voxel_size)
        shape = tuple(np.where(np.equal(grid.shape, 1), 1, fitting).tolist())
    if shape is not None:
        grid = grid.resized(shape=shape, voxel_size=voxel_size)
    view_axis = small["view_axis"].tolist() if "view_axis" in small else 0
    return SinogramScan(
        LineProjector(arrays["lor_start"], arrays["lor_end"], grid, view_axis=view_axis, copy=copy_lors),
        arrays["counts"],
        Frames(small["frame_start"], small["frame_duration"]),
        factors=arrays.get("factors"),
        frame_factors=np.atleast_1d(small["frame_factors"]) if "frame_factors" in small else None,
        background=arrays.get("background"),
        units=_units_text(small["units"]) if "units" in small else None,
    )


def _units_text(stored: np.ndarray) -> str | None:
    if stored.dtype.kind not in "SU" or stored.ndim:
        raise InputError(f"units must be one piece of text such as Bq/mL, found {stored}")
    units = stored.item()
    text = units.decode(errors="replace") if isinstance(units, bytes) else units
    return text if text.strip() else None


def write_archive(path: PathName, arrays: dict[str, Any], *, overwrite: bool = False) -> None:
    """Write the arrays named in REQUIRED and OPTIONAL as a scan archive."""
    write_npz(path, arrays | {"format_version": FORMAT_VERSION}, overwrite=overwrite, compress=True)
