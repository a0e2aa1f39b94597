"""Interfile images. The standard left PET open, so each writer has keys of its own for the same fact."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from math import prod
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ...core.acquisition import Acquisition
from ...core.clock import Moment
from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import MAX_FRAMES, Frames
from ..frame_times import frames_or_problem, without_rounding
from ..image import DynamicImage, check_size, with_injection_checked
from ..sidecars.converters import BY_SCANNER
from .interfile_header import InterfileHeader, header_of
from .scanner_images import console_image, head_first_affine, stated, warn_of_position, without_identifiers

_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}
_SIZES = {"f": (4, 8), "i": (1, 2, 4, 8), "u": (1, 2, 4, 8)}
_BYTE_ORDERS = {"littleendian": "<", "bigendian": ">"}
_START_KEYS = ("image relative start time (sec)", "image start time (sec)", "image relative start time")
_DURATION_KEYS = ("image duration (sec)", "image duration")
_SLOPE_KEYS = ("image scaling factor", "data rescale slope", "rescale slope", "NUD/rescale slope", "image slope")
_INTERCEPT_KEYS = (
    *("data rescale offset", "data rescale intercept", "rescale intercept"),
    *("NUD/rescale intercept", "image intercept"),
)
_HALF_LIFE_KEYS = (
    *("radionuclide halflife (sec) [1]", "isotope gamma halflife (sec)"),
    *("isotope halflife (sec)", "isotope halflife"),
)
_GATE_KEYS = ("number of time windows", "number of respiratory gates", "number of cardiac gates", "number of gates")
_PROJECTION_AXES = re.compile("segment|view|tangential|sinogram|projection|bincoordinate")
_USUAL_POSITIONS = ("", "headin", "hfs", "supine", "unknown", "other")
# Each correction's word in "applied corrections".
_CORRECTIONS = {"Normalisation": "normali", "Attenuation": "attenuation", "Scatter": "scatter", "DeadTime": "deadtime"}
_IDENTIFIERS = ("patient name", "patient ID", "patient dob", "study ID")


def read_interfile(path: Path) -> DynamicImage:
    """An Interfile image, which `path` names by its header or its data file. The voxels stay as they are stored."""
    header = InterfileHeader(header_of(path) or path)
    with about(header.path):
        _check_is_image(header)
        shape = _shape(header)
        affine = _affine(header, shape)
        data = _values(header, shape)
    frames, problem = frames_or_problem(header.path, lambda: _frames(header, shape[3], data.shape[3]))
    with about(header.path):
        known = replace(acquisition_of(header, frames), corrections=_corrections(header))
        image = console_image(data, affine, known, problem, TracerName=_tracer_name(header))
    return with_injection_checked(header.path, image)


def _check_is_image(header: InterfileHeader) -> None:
    if header.all("data set [1]") and not header.all("matrix size [1]"):
        entries = [header.text(found[0]) for found in header.keys_like(r"dataset\[[0-9]+\]")]
        # Siemens lists each as {offset, header, data}.
        names = [entry.strip("{}").split(",")[:2][-1].strip()[:100] for entry in entries]
        shown = " ".join(names if len(names) < 5 else [*names[:2], "...", names[-1]])
        raise InputError(
            f"this is a list of {len(names)} Interfile images (STIR's Multi, or a main header), not an image; give "
            f"their own headers, which are joined, as in `pgdk convert {shown} -o pet.nii.gz`"
        )
    axes = " ".join(header.word(f"matrix axis label [{axis}]") for axis in range(1, 5))
    is_raw = _PROJECTION_AXES.search(axes) or header.word("data format") in ("sinogram", "listmode", "coincidencelist")
    if is_raw or header.word("process status") == "acquired" or header.all("total listmode word counts"):
        raise InputError(
            "this Interfile header describes sinograms or list mode, not an image; reconstruct them with the "
            "scanner's software, or open them with STIR and wrap its projector from Python"
        )
    is_gated = header.word("type of data") in ("gated", "gspect")
    if is_gated or any(header.count(key, default=1) > 1 for key in _GATE_KEYS):
        raise InputError("this is a gated image, not a dynamic one; reconstruct it without gating")
    if header.word("type of data") == "dynamic" and not header.all("matrix size [3]"):
        raise InputError(
            "this is a planar dynamic study, which states no distance between slices; export it as ECAT 7 or DICOM"
        )
    if header.count("number of image data types", default=1) > 1:
        raise InputError("this file holds several parametric maps, not frames of activity")
    if header.word("data compression") not in ("", "none") or header.word("data encode") not in ("", "none"):
        raise InputError("the data file is compressed or encoded; export it as plain values")


def _shape(header: InterfileHeader) -> tuple[int, int, int, int]:
    nx = header.count("matrix size [1]")
    ny = header.count("matrix size [2]")
    nz = header.count("matrix size [3]", "number of slices", "total number of images")
    n_frames = max(
        header.count("matrix size [4]", default=1),
        header.count("number of time frames", default=1),
        header.count("total number of images", default=0) // max(nz, 1),
    )
    check_size((nx, ny, nz, n_frames))
    if n_frames > MAX_FRAMES:
        raise InputError(f"the header states {n_frames} frames, which is over the limit of {MAX_FRAMES}")
    return nx, ny, nz, n_frames


def _affine(header: InterfileHeader, shape: tuple[int, ...]) -> np.ndarray:
    affine = head_first_affine(shape, _voxel_size(header))
    for axis in range(3):
        first_pixel = header.number(f"first pixel offset (mm) [{axis + 1}]")
        if first_pixel is None:
            continue
        if header.all("CASToR version"):  # CASToR writes the offset of the volume's centre under this key
            affine[axis, 3] -= first_pixel
        else:
            affine[axis, 3] = -first_pixel
    words = [header.word("patient orientation"), header.word("patient rotation")]
    if any(word not in _USUAL_POSITIONS for word in words):
        position = f"{header.text('patient orientation')} {header.text('patient rotation')}"
        warn_of_position(header.path, position.strip()[:30])
    return affine


def _voxel_size(header: InterfileHeader) -> list[float]:
    """In mm. Interfile 3.3 gives the distance between slices in pixels."""
    sizes = [header.number(f"scaling factor (mm/pixel) [{n}]", f"scale factor (mm/pixel) [{n}]") for n in (1, 2, 3)]
    in_pixels = header.number("centre-centre slice separation (pixels)", "slice thickness (pixels)")
    if sizes[2] is None and sizes[0] and sizes[1] and in_pixels:
        sizes[2] = in_pixels * (sizes[0] + sizes[1]) / 2
    if None in sizes:
        raise InputError(f"the key 'scaling factor (mm/pixel) [{sizes.index(None) + 1}]' is missing")
    return [size or 0.0 for size in sizes]


def _data_path(header: InterfileHeader) -> Path:
    """The data file. A header that was moved may still name it with the folder of the console."""
    name = header.text("name of data file").strip("\"'")
    if not name:
        raise InputError("the key 'name of data file' is missing")
    for candidate in (header.path.parent / name, header.path.parent / PureWindowsPath(name).name):
        try:
            if candidate.is_file():
                return candidate
        except OSError:  # a name that is too long for the file system
            continue
    raise InputError(f"its data file {PureWindowsPath(name).name[:100]}: no such file")


def _value_type(header: InterfileHeader) -> np.dtype:
    kind = _KINDS.get(header.word("number format"))
    if kind is None:
        found = header.text("number format")[:30]
        raise InputError(f"'number format' must be float, signed integer or unsigned integer, found {found!r}")
    size = header.count("number of bytes per pixel")
    if size not in _SIZES[kind]:
        raise InputError(f"'number of bytes per pixel' is {size}, which does not fit the number format")
    order = header.word("imagedata byte order")
    if not order and (size == 1 or header.word("originating system") == "hrrt"):
        order = "littleendian"
    elif not order:
        warn(f"{header.path}: 'imagedata byte order' is missing, so Interfile's default, big-endian, is assumed")
        order = "bigendian"
    if order not in _BYTE_ORDERS:
        raise InputError(f"'imagedata byte order' must be LITTLEENDIAN or BIGENDIAN, found {order[:30]!r}")
    return np.dtype(f"{_BYTE_ORDERS[order]}{kind}{size}")


def _offsets(header: InterfileHeader, n_frames: int, frame_bytes: int) -> list[int]:
    """Where each frame starts in the data file. One without an offset of its own follows the one before it."""
    in_blocks = header.count("data starting block", default=0)
    position = header.count("data offset in bytes", default=2048 * in_blocks)
    offsets = []
    for frame in range(1, n_frames + 1):
        position = header.count(f"data offset in bytes [{frame}]", default=position)
        offsets.append(position)
        position += frame_bytes
    if len(offsets) > 1 and np.diff(sorted(offsets)).min() < frame_bytes:
        raise InputError("by 'data offset in bytes', the frames overlap in the data file")
    return offsets


def _values(header: InterfileHeader, shape: tuple[int, int, int, int]) -> np.ndarray:
    """The values as float32 of shape (x, y, z, n_frames), with fewer frames if the file ends exactly after one."""
    path = _data_path(header)
    dtype = _value_type(header)
    volume_shape = shape[2::-1]
    frame_bytes = prod(volume_shape) * dtype.itemsize
    offsets = _offsets(header, shape[3], frame_bytes)
    size = path.stat().st_size
    if size - frame_bytes in offsets[:-1] and offsets == sorted(offsets):
        offsets = offsets[: offsets.index(size - frame_bytes) + 1]
        warn(
            f"{header.path}: the header states {shape[3]} frames, but {path.name} holds {len(offsets)}, "
            "so it is read with the first of the stated times"
        )
    needed = max(offsets) + frame_bytes
    if needed > size:
        raise InputError(f"{path.name} is cut short: it has {size} bytes, but an image of shape {shape} needs {needed}")
    if size - needed >= frame_bytes // shape[2]:
        warn(f"{header.path}: the header accounts for {needed} of the {size} bytes of {path.name}; check its sizes")
    intercept = header.number(*_INTERCEPT_KEYS) or 0.0
    data = np.empty((len(offsets), *volume_shape), np.float32)
    for frame, offset in enumerate(offsets):
        stored = np.fromfile(path, dtype, prod(volume_shape), offset=offset).reshape(volume_shape)
        with np.errstate(over="ignore", invalid="ignore"):
            data[frame] = stored * _slopes(header, frame, shape[2]) + intercept
    if np.isinf(data).any():
        raise InputError(f"{path.name} holds infinite values; are the number format and the byte order right?")
    return data.T


def _slopes(header: InterfileHeader, frame: int, n_planes: int) -> np.ndarray:
    """The factor on a frame's stored values, of shape (1 or n_planes, 1, 1)."""
    slopes = header.numbers(f"image scaling factor [{frame + 1}]", *_SLOPE_KEYS)
    if not slopes:
        # Older writers put the factor where the unit belongs.
        slopes = [header.if_readable("quantification units") or 1.0]
    if len(slopes) != n_planes and len(set(slopes)) > 1:
        raise InputError(f"frame {frame} has {len(slopes)} scaling factors, but {n_planes} planes")
    return np.array(slopes if len(slopes) == n_planes else slopes[:1]).reshape(-1, 1, 1)


def _frames(header: InterfileHeader, n_stated: int, n_frames: int) -> Frames | None:
    duration = _per_frame(header, _DURATION_KEYS, n_stated, n_frames)
    if duration is None or not duration.any():
        return None
    start = _per_frame(header, _START_KEYS, n_stated, n_frames)
    if start is None and n_frames > 1:
        raise InputError("the header states how long the frames last, but not when they start")
    return Frames(0 if start is None else without_rounding(start, duration), duration)


def _per_frame(header: InterfileHeader, keys: tuple[str, ...], n_stated: int, n_frames: int) -> np.ndarray | None:
    """A value for each frame that is stored, from keys with an index, from a list, or from a key that is repeated."""
    by_index = [header.number(*(f"{key} [{frame}]" for key in keys)) for frame in range(1, n_frames + 1)]
    values = [value for value in by_index if value is not None] or header.numbers(*keys)
    if not values:
        return None
    if not n_frames <= len(values) <= n_stated:
        raise InputError(f"{keys[0]!r} has {len(values)} value(s), but the image has {n_frames} frame(s)")
    return np.array(values[:n_frames])


def sidecar_of(header: InterfileHeader) -> dict[str, Any]:
    """The PET-BIDS facts. Only these keys reach an output, which keeps the patient's name and numbers out of it."""
    return stated({"TracerName": _tracer_name(header), **acquisition_of(header).to_bids()})


def _tracer_name(header: InterfileHeader) -> str:
    identifiers = [value for key in _IDENTIFIERS for value in header.all(key)]
    return without_identifiers(header.text("radiopharmaceutical"), identifiers)


def _corrections(header: InterfileHeader) -> dict[str, str]:
    applied = header.word("applied corrections").strip("{}").replace("-", "")
    corrections = {name: BY_SCANNER if word in applied else "none" for name, word in _CORRECTIONS.items() if applied}
    for name in ("Attenuation", "Scatter"):
        if header.word(f"method of {name} correction") == "none":
            corrections[name] = "none"
    return corrections


def acquisition_of(header: InterfileHeader, frames: Frames | None = None) -> Acquisition:
    """The tracer and the decay state. Only Siemens's e7 tools state times of day; frames count from the study's."""
    started, injected, corrected_to = (
        Moment.of(moment_of(header, name)) for name in ("study", "tracer injection", "decay correction reference")
    )
    correction = header.word("decay correction")
    known = Acquisition()
    if correction == "none":
        known = Acquisition(is_decay_corrected=False)
    elif correction == "reftime" and started and corrected_to:
        known = Acquisition(is_decay_corrected=True, decay_time=corrected_to.since(started))
    elif header.word("decay corrected") in ("y", "yes") or "decay" in header.word("applied corrections"):
        # "N" is what converters write when they do not know.
        known = Acquisition(is_decay_corrected=True)
    has_unit = header.if_readable("quantification units") is None
    return replace(known, frames=frames).resolve(
        header.path,
        unit=header.text("quantification units")[:40] if has_unit else None,
        nuclide=header.text("radionuclide name [1]", "isotope name", "isotope", "dose type"),
        half_life=header.if_readable(*_HALF_LIFE_KEYS),
        dose=header.if_readable("tracer activity at time of injection (Bq)"),
        body_weight=header.if_readable("patient weight (kg)", "NUD/patient weight [kg]"),
        body_height=header.if_readable("patient height (cm)", "NUD/patient height [cm]"),
        sex=header.word("patient sex"),
        started=started,
        injected=injected,
    )


def moment_of(header: InterfileHeader, name: str) -> datetime | None:
    """The date and time that Siemens states for `name`, such as "study", in the zone that its key names; or None."""
    date = header.text(f"{name} date (yyyy:mm:dd)")
    for key in header.keys_like(name.replace(" ", "") + r"time\(hh:mm:ss(?:gmt([+-][0-9]{2}:?[0-9]{2})?)?\)"):
        with suppress(ValueError):
            return datetime.strptime(f"{date} {header.text(key[0])} {key[1] or 'Z'}", "%Y:%m:%d %H:%M:%S %z")
    return None
