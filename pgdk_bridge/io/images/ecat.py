"""ECAT 7 images, as the HR+, the HRRT and other CTI and Siemens scanners write them.

nibabel gives the layout of the headers, but its image class is not used. That guesses the byte order from the software
version, follows a directory that loops for ever, always applies the calibration factor, flips the data but not the
affine, and sorts the frames but not their times.
"""

import re
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nibabel import ecat

from ...core.acquisition import Acquisition
from ...core.clock import Moment
from ...core.errors import InputError, warn
from ...core.files import about, existing_file
from ...core.frames import MAX_FRAMES, Frames
from ...core.units import bq_per_ml, unit_name
from ..first_bytes import first_bytes
from ..frame_times import frames_or_problem, without_rounding
from ..image import DynamicImage, check_size, with_injection_checked
from ..sidecars.converters import BY_SCANNER
from .scanner_images import console_image, head_first_affine, warn_of_position, without_identifiers

_BLOCK = 512
_ENTRIES_PER_BLOCK = 31
_FIRST_DIRECTORY_BLOCK = 2
_EXISTS = (1, 2)  # an entry's status: writable, or read-only
_IMAGE_FILE_TYPES = (2, 6, 7, 10)
_OTHER_FILE_TYPES = {3: "attenuation factors", 4: "a normalisation", 13: "a normalisation", 5: "a polar map"}
_VALUE_TYPES = {1: "u1", 2: "<i2", 3: "<i4", 5: "f4", 6: "i2", 7: "i4"}  # without an order, as the headers
_UNCALIBRATED, _CALIBRATED = 0, 1
_POSSIBLE_PEAK = (1e2, 1e9)  # Bq/mL; a scanner's calibration factor is about 1e7
# The bits of a subheader's processing code. Attenuation is measured or calculated, and scatter is 2D or 3D.
_CORRECTION_BITS = {"Normalisation": 1, "Attenuation": 2 | 4, "Scatter": 64 | 128}
_DECAY_BIT = 512
_HEAD_FIRST_SUPINE = 3
_MODELS = {328: "HRRT", 961: "ECAT EXACT HR", 962: "ECAT EXACT HR+", 966: "ECAT EXACT3D"}
_IDENTIFIERS = ("patient_name", "patient_id", "physician_name", "operator_name")


@dataclass(frozen=True)
class _Matrix:
    """One volume: the numbers that its directory entry packs together, its subheader, and where its values start."""

    frame: int
    bed: int
    gate: int
    subheader: dict[str, Any]
    offset: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.subheader[f"{axis}_dimension"] for axis in "xyz")

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """In mm; the file has cm."""
        return tuple(float(f"{10 * self.subheader[f'{axis}_pixel_size']:.7g}") for axis in "xyz")


def is_ecat_7(path: Path) -> bool:
    """Whether the file starts with ECAT 7's mark, under any name."""
    return first_bytes(path, 7) == b"MATRIX7"


def read_ecat(path: Path, *, ecat_calibration: bool | None = None) -> DynamicImage:
    """An ECAT 7 image, with the voxels as they are stored, and its frames in order of time.

    `ecat_calibration` says whether to apply the calibration factor. By default the file decides.
    """
    with existing_file(path).open("rb") as file, about(path):
        main, byte_order = _main_header(file)
        matrices = _matrices(file, byte_order)
        _check_one_dynamic_scan(path, main, matrices)
        matrices.sort(key=lambda matrix: (matrix.subheader["frame_start_time"], matrix.frame))
        affine = head_first_affine(matrices[0].shape, matrices[0].voxel_size)
        data = _values(file, matrices, byte_order)
        factor, unit = _calibration(path, main, data, ecat_calibration)
        data *= np.float32(factor)
    position = main["patient_orientation"]
    if position < 8 and position != _HEAD_FIRST_SUPINE:  # 8 is "unknown"
        warn_of_position(path, ecat.patient_orient_codes[position].removeprefix("ECAT7_").replace("_", " ").lower())
    frames, problem = frames_or_problem(path, lambda: _frames(matrices))
    image = console_image(
        data,
        affine,
        _acquisition(path, main, matrices, Acquisition(frames=frames, scan_start=0, unit=unit or None)),
        problem,
        Manufacturer="Siemens" if main["system_type"] in _MODELS else None,
        ManufacturersModelName=_MODELS.get(main["system_type"]),
        TracerName=without_identifiers(_text(main, "radiopharmaceutical"), [_text(main, key) for key in _IDENTIFIERS]),
    )
    return with_injection_checked(path, image)


def _block(file: BinaryIO, number: int) -> bytes:
    """Blocks count from 1."""
    if number < 1:
        raise InputError("the directory of frames is damaged")
    file.seek((number - 1) * _BLOCK)
    block = file.read(_BLOCK)
    if len(block) < _BLOCK:
        raise InputError(f"cut short: block {number} is missing")
    return block


def _fields(block: bytes, layout: np.dtype, byte_order: Any) -> dict[str, Any]:
    record = np.frombuffer(block, layout.newbyteorder(byte_order), 1)[0]
    return {name: record[name].item() for name in layout.names or () if record[name].ndim == 0}


def _main_header(file: BinaryIO) -> tuple[dict[str, Any], str]:
    """The main header and the byte order. Scanners write big-endian files; nibabel may write the other kind."""
    block = _block(file, 1)
    for byte_order in "><":
        main = _fields(block, ecat.hdr_dtype, byte_order)
        if main["file_type"] in _IMAGE_FILE_TYPES:
            return main, byte_order
    file_type = _fields(block, ecat.hdr_dtype, ">")["file_type"]
    if not 0 < file_type < 15:
        raise InputError(f"this ECAT 7 file has the unknown file type {file_type}")
    raise InputError(
        f"this ECAT 7 file holds {_OTHER_FILE_TYPES.get(file_type, 'sinograms')}, not an image; reconstruct the scan "
        "with the scanner's software, or convert it for STIR, whose sinograms can be wrapped from Python"
    )


def _matrices(file: BinaryIO, byte_order: str) -> list[_Matrix]:
    """The volumes that the directory lists. Its blocks form a ring."""
    matrices: list[_Matrix] = []
    visited = set()
    number = _FIRST_DIRECTORY_BLOCK
    while number >= _FIRST_DIRECTORY_BLOCK and number not in visited:
        visited.add(number)
        (_, number, _, n_used), *entries = (
            np.frombuffer(_block(file, number), f"{byte_order}i4").reshape(-1, 4).tolist()
        )
        if not 0 <= n_used <= _ENTRIES_PER_BLOCK or len(matrices) > MAX_FRAMES:
            raise InputError("the directory of frames is damaged")
        for packed, first_block, _, status in entries[:n_used]:
            if status in _EXISTS:
                matrix = _Matrix(
                    frame=packed & 0x1FF,
                    bed=packed >> 12 & 0xF,
                    gate=packed >> 24 & 0x3F,
                    subheader=_fields(_block(file, first_block), ecat.subhdr_dtype, byte_order),
                    offset=first_block * _BLOCK,
                )
                matrices.append(matrix)
    return matrices


def _check_one_dynamic_scan(path: Path, main: dict[str, Any], matrices: list[_Matrix]) -> None:
    if not matrices:
        raise InputError("the directory lists no frame")
    if (n_gates := len({matrix.gate for matrix in matrices})) > 1:
        raise InputError(f"this is a gated image of {n_gates} gates, not a dynamic one; reconstruct it without gating")
    if (n_beds := len({matrix.bed for matrix in matrices})) > 1:
        raise InputError(f"this is a multi-bed image of {n_beds} bed positions; save one bed position on its own")
    numbers = {matrix.frame for matrix in matrices}
    if len(numbers) < len(matrices):
        raise InputError("a frame is stored in several parts, such as plane by plane; save it as volumes with `medcon`")
    spanned = max(numbers) - min(numbers) + 1
    if len(matrices) < spanned:
        raise InputError(f"{spanned - len(matrices)} of the {spanned} frames are missing")
    if len(matrices) < main["num_frames"]:
        warn(
            f"{path}: the header states {main['num_frames']} frames, but the file holds {len(matrices)}, which are read"
        )
    if len({(matrix.shape, str(matrix.voxel_size)) for matrix in matrices}) > 1:
        raise InputError("the frames differ in their shape or their voxel size")


def _calibration(path: Path, main: dict[str, Any], data: np.ndarray, is_due: bool | None) -> tuple[float, str]:
    """The factor on all values, and the unit that they then have. `is_due` is the user's word, if any."""
    factor = main["ecat_calibration_factor"]
    unit = unit_name(_text(main, "data_units"))
    if factor in (0, 1):
        return 1.0, unit
    if is_due is False:
        return 1.0, "counts/s" if main["calibration_unitS"] == _CALIBRATED else unit
    peak = float(np.fmax.reduce(np.abs(data), axis=None))
    if not 0 < factor < np.inf or peak * factor > float(np.finfo(np.float32).max):
        raise InputError(f"the calibration factor is {factor:g}")
    # Some headers keep the unit from before the factor, which by definition leads to Bq/mL.
    is_counts = not unit or "count" in unit.lower()
    is_due = is_due or _is_factor_due(main["calibration_unitS"], peak, factor, None if is_counts else unit)
    if is_due is None:
        warn(
            f"{path}: the calibration factor of {factor:g} is not applied and the unit is arbitrary, since the file "
            "does not tell whether it is due; `pgdk convert` takes --ecat-calibration or --no-ecat-calibration"
        )
        return 1.0, "arbitrary"
    return factor if is_due else 1.0, "Bq/mL" if is_counts else unit


def _is_factor_due(status: int, peak: float, factor: float, unit: str | None) -> bool | None:
    """Whether values with this `peak` still lack the factor, or None if the file cannot tell. No `unit` is counts.

    Files that are marked as uncalibrated come both ways, since converters leave the mark and the factor as they were.
    """
    if status == _CALIBRATED:
        return True
    least, most = _POSSIBLE_PEAK
    if unit is None:
        return True if status == _UNCALIBRATED and peak * factor < most else None
    size = bq_per_ml(unit) or 0.0
    fits_with, fits_without = (least < size * peak * each < most for each in (factor, 1))
    return None if fits_with == fits_without else fits_with


def _values(file: BinaryIO, matrices: list[_Matrix], byte_order: Any) -> np.ndarray:
    """The values as float32 of shape (x, y, z, n_frames)."""
    shape = matrices[0].shape
    check_size((*shape, len(matrices)))
    dtypes = [_value_type(matrix, byte_order) for matrix in matrices]
    sizes = [prod(shape) * dtype.itemsize for dtype in dtypes]
    ends = [matrix.offset + size for matrix, size in zip(matrices, sizes, strict=True)]
    file_size = file.seek(0, 2)
    if max(*ends, sum(sizes)) > file_size:
        raise InputError(f"cut short: {len(matrices)} frame(s) of shape {shape} do not fit in its {file_size} bytes")
    data = np.empty((len(matrices), *shape[::-1]), np.float32)
    for frame, matrix in enumerate(matrices):
        file.seek(matrix.offset)
        stored = np.frombuffer(file.read(sizes[frame]), dtypes[frame]).reshape(shape[::-1])
        with np.errstate(over="ignore", invalid="ignore"):
            data[frame] = stored * np.float64(matrix.subheader["scale_factor"])
        if not (np.isfinite(data[frame]) | np.isnan(stored)).all():  # NaN marks what was not seen
            raise InputError(f"frame {frame} holds NaN or infinite values; its subheader is damaged")
    return data.T


def _value_type(matrix: _Matrix, byte_order: Any) -> np.dtype:
    code = matrix.subheader["data_type"]
    if code not in _VALUE_TYPES:
        raise InputError(f"the values have data type {code}, which cannot be read; convert the file with `medcon`")
    name = _VALUE_TYPES[code]
    return np.dtype(name if name.startswith("<") else byte_order + name)


def _frames(matrices: list[_Matrix]) -> Frames | None:
    """The frames, counted from the start of the scan."""
    start = np.array([matrix.subheader["frame_start_time"] for matrix in matrices]) / 1000
    duration = np.array([matrix.subheader["frame_duration"] for matrix in matrices]) / 1000
    return Frames(without_rounding(start, duration), duration) if duration.any() else None


def _acquisition(path: Path, main: dict[str, Any], matrices: list[_Matrix], known: Acquisition) -> Acquisition:
    known = known.resolve(
        path,
        nuclide=_text(main, "isotope_name"),
        half_life=main["isotope_halflife"],
        dose=main["dosage"],
        body_weight=main["patient_weight"],
        body_height=main["patient_height"],
        sex=_text(main, "patient_sex"),
        started=Moment.of(main["scan_start_time"]),
        injected=Moment.of(main["dose_start_time"]),
    )
    factors = np.array([matrix.subheader["decay_corr_fctr"] for matrix in matrices])
    codes = [matrix.subheader["corrections_applied"] for matrix in matrices]
    known = replace(known, corrections=_corrections(codes))
    if all(code & _DECAY_BIT for code in codes) or (not any(codes) and (factors > 1).all()):
        candidates = [0.0] if known.injection_time is None else [0.0, known.injection_time]
        known = replace(known, is_decay_corrected=True)
        return known.resolve(path, decay_candidates=candidates, applied_factors=factors)
    if any(code & _DECAY_BIT for code in codes):
        raise InputError(f"{path}: some frames are corrected for decay and others are not")
    return replace(known, is_decay_corrected=False) if any(codes) and not (factors > 1).any() else known


def _corrections(codes: list[int]) -> dict[str, str]:
    """Those that all frames have. Converters leave bits blank, so a clear bit counts only beside "normalised"."""
    corrections = {}
    for name, bits in _CORRECTION_BITS.items():
        if all(code & bits for code in codes):
            corrections[name] = BY_SCANNER
        elif "Normalisation" in corrections and not any(code & bits for code in codes):
            corrections[name] = "none"
    return corrections


def _text(main: dict[str, Any], key: str) -> str:
    """A text field up to its terminator, after which an earlier value may linger."""
    return re.split(r"[\x00-\x1f]", main[key].decode("latin-1"))[0].strip()
