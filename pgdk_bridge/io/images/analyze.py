"""Analyze 7.5 images and NIfTI pairs, with the SIF that may lie beside them."""

import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...core.errors import InputError
from ...core.files import about, existing_file
from ...core.frames import Frames
from ...core.nuclides import HALF_LIVES, nuclide_name
from ..first_bytes import first_bytes
from ..frame_times import frames_or_problem
from ..image import DynamicImage, check_stored, read_nifti, with_sidecar
from ..tables.timing import read_timing
from ..text import read_text
from .scanner_images import check_voxel_size

_HEADER_SIZES = (348, 540)  # Analyze and NIfTI-1; NIfTI-2
# The Turku PET Centre's programs note the state of decay correction in the header's description.
_DECAY_NOTES = {b"Decay corrected": True, b"No decay correction": False}


def binary_header_of(path: Path) -> Path | None:
    """The .hdr of the pair to which `path` belongs, or None if there is none or it is not binary."""
    stem, suffix = _split(path)
    if suffix not in (".hdr", ".img") or (suffix == ".img" and Path(f"{path}.hdr").is_file()):
        return None  # an Inveon image has the header x.img.hdr, whatever else lies beside it
    header = path if suffix == ".hdr" else _beside(stem, ".hdr", ".hdr.gz")
    first_word = _header_bytes(header, 4) if header else b""
    in_either_order = {int.from_bytes(first_word, "little"), int.from_bytes(first_word, "big")}
    return header if in_either_order.intersection(_HEADER_SIZES) else None


def is_nifti_pair(path: Path) -> bool:
    """Whether the pair's header is NIfTI's, which states the orientation, and not Analyze's."""
    header = _header_bytes(binary_header_of(path) or path, 348)
    return header[344:347] in (b"ni1", b"n+1") or header[4:7] in (b"ni2", b"n+2")


def read_pair(path: Path) -> DynamicImage:
    """The image of a pair, which `path` names by either file."""
    stem, _ = _split(path)
    header_path = binary_header_of(path) or path
    data_path = existing_file(_beside(stem, ".img", ".img.gz") or Path(f"{stem}.img"))
    with about(path):
        pair = _open(header_path, data_path)
        data = None if is_nifti_pair(path) else _analyze_values(pair)
    image = read_nifti(data_path) if data is None else with_sidecar(data, pair.affine, Path(f"{stem}.json"))
    description = pair.header["descrip"].item()
    for note, is_corrected in _DECAY_NOTES.items():
        if note in description:
            image = image.with_acquisition(image.acquisition.filled_with(is_decay_corrected=is_corrected))
    sif = _beside(stem, ".sif", ".img.sif")
    return image if sif is None or image.frames else _with_sif(image, sif)


def _split(path: Path) -> tuple[Path, str]:
    """The path without its suffix, and that suffix in lower case and without .gz."""
    if not path.suffix:
        return path, ""
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    return path.with_suffix(""), path.suffix.lower()


def _beside(stem: Path, *suffixes: str) -> Path | None:
    names = (Path(f"{stem}{spelling}") for suffix in suffixes for spelling in (suffix, suffix.upper()))
    return next((path for path in names if path.is_file()), None)


def _header_bytes(path: Path, count: int) -> bytes:
    return first_bytes(path, count, unzip=path.suffix.lower() == ".gz")


def _open(header_path: Path, data_path: Path) -> Any:
    """The pair as nibabel opens it, checked against the size of the data file. No values are read yet."""
    kind: Any = nib.Spm2AnalyzeImage
    if is_nifti_pair(header_path):
        kind = nib.Nifti2Pair if _header_bytes(header_path, 5)[4:] == b"n" else nib.Nifti1Pair
    files = kind.filespec_to_file_map(data_path)
    files["header"].filename = str(header_path)
    try:
        with warnings.catch_warnings(action="ignore"):
            pair = kind.from_file_map(files)
        pair.get_data_dtype()
    except Exception as error:  # nibabel has no one type of error for a damaged header or an SPM .mat beside it
        raise InputError(f"the header is damaged or cut short ({' '.join(str(error).split())})") from None
    check_stored(pair, data_path)
    if not np.isfinite(pair.affine).all():
        raise InputError("the header's voxel size or origin is not a number")
    check_voxel_size(np.linalg.norm(pair.affine[:3, :3], axis=0).tolist())
    return pair


def _analyze_values(pair: Any) -> np.ndarray:
    """The values with SPM's scale factor, as float32 of shape (x, y, z, n_frames)."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            data = np.array(pair.get_fdata(dtype=np.float32, caching="unchanged"), order="C")
    except (OSError, EOFError, ValueError, OverflowError, zlib.error):
        raise InputError("the .img file is damaged or cut short") from None
    return data.reshape((*data.shape, 1, 1, 1)[:4])


def _with_sif(image: DynamicImage, sif: Path) -> DynamicImage:
    """The image with the frames of a scan information file, and the nuclide if its first line ends in one."""

    def read() -> Frames:
        frames = read_timing(sif)
        if len(frames) != image.data.shape[-1]:
            raise InputError(f"it lists {len(frames)} frame(s), but the image has {image.data.shape[-1]}")
        return frames

    frames, problem = frames_or_problem(sif, read)
    image = replace(image, frames=frames, timing_problem=problem)
    if problem:
        return image
    first_line = next(line for line in read_text(sif).splitlines() if line.strip() and not line.startswith("#"))
    nuclide = nuclide_name(first_line.split()[-1])
    return image.with_acquisition(image.acquisition.filled_with(nuclide=nuclide if nuclide in HALF_LIVES else None))
