"""Images in memory, and as NIfTI files with a JSON sidecar."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from ..core.acquisition import PRIVATE_FACTS, Acquisition
from ..core.bids_keys import as_number, timing_keys
from ..core.errors import InputError, warn
from ..core.files import PathName, about, existing_file, staged
from ..core.frames import Frames
from ..core.units import SECONDS_PER
from .images.nifti_forms import MM_PER_UNIT, NiftiForms
from .images.threaded_gzip import open_gzip
from .sidecars.converters import APPLIED_DECAY_KEYS, decay_states, in_bids_words, private_facts
from .sidecars.inheritance import read_sidecar, sidecar_path, sidecar_paths
from .sidecars.sidecar_timing import TIMING_KEYS, is_in_order, timing_of, with_timing_keys

NIFTI_SUFFIXES = (".nii.gz", ".nii")
MAX_VALUES = 2**32
_GZIP_MOST_SHRINKS = 1100
_SCANNER = 1
_OTHER_TIMES = ("InjectionEnd", "InfusionStart")
# Frames that end before the injection may hold this share of the highest total activity, as noise or a residue.
_MOST_BEFORE_INJECTION = 0.2


@dataclass(frozen=True, eq=False)
class DynamicImage:
    """An image with its frames and its PET-BIDS facts.

    Attributes
    ----------
    data
        The values, of shape (x, y, z, n_frames).
    affine
        The matrix of shape (4, 4) from a voxel's indices to its place in mm.
    frames
        The timing, or None if it is not known.
    sidecar
        The PET-BIDS keys, such as "Units".
    timing_problem
        Why `frames` is None although the sidecar has timing.
    space
        NIfTI's code for the space that the affine leads to.
    time_step
        NIfTI's single frame length, in seconds.
    forms
        Both orientations of the NIfTI file that the image came from. They are written again while `affine` is theirs.
    stored_order
        Each frame's place in its file, if the volumes were not stored in order of time.
    private
        The facts of `acquisition` that are never written: the date, and the subject's height and sex.
    """

    data: np.ndarray
    affine: np.ndarray
    frames: Frames | None = None
    sidecar: dict[str, Any] = field(default_factory=dict)
    timing_problem: str | None = None
    space: int = _SCANNER
    time_step: float = 1.0
    forms: NiftiForms | None = None
    stored_order: np.ndarray | None = None
    private: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"DynamicImage({self.data.shape}, {self.frames})"

    @property
    def acquisition(self) -> Acquisition:
        """The frames and the sidecar's facts as a typed record. It is read from those each time."""
        return replace(Acquisition.from_bids(self.sidecar, self.frames), **self.private)

    def with_acquisition(self, acquisition: Acquisition | None = None, **facts: Any) -> "DynamicImage":
        """This image with another record, or with other `facts` in its own. The sidecar keeps its remaining keys."""
        known = replace(acquisition or self.acquisition, **facts)
        sidecar = known.to_bids(self.sidecar) | (timing_keys(known.frames) if known.frames else {})
        return replace(self, frames=known.frames, sidecar=sidecar, private=private_of(known))


def private_of(known: Acquisition) -> dict[str, Any]:
    """The facts for `DynamicImage.private`."""
    return {name: fact for name in PRIVATE_FACTS if (fact := getattr(known, name)) is not None}


def with_injection_checked(subject: object, image: DynamicImage) -> DynamicImage:
    """The image, without a console's time of injection if there is activity before it. It is read off another clock."""
    known = image.acquisition
    if known.injection_time is None or image.frames is None:
        return image
    before = image.frames.end <= known.injection_time
    if not before.any():
        return image
    totals = image.data.sum(axis=(0, 1, 2), dtype=np.float64, where=np.isfinite(image.data))
    if not totals[before].max() > _MOST_BEFORE_INJECTION * totals.max() > 0:
        return image
    seconds = known.injection_time - image.frames.start[0]
    doubt = f"the header puts the injection {seconds:g} s after the scan's start, but there is activity before that"
    return image.with_acquisition(known.doubting_injection(subject, doubt))


def without_replicates(image: DynamicImage) -> DynamicImage:
    """An image that leaves its result folder. The replicates stay there, so its sidecar must not count them."""
    return replace(image, sidecar={key: value for key, value in image.sidecar.items() if key != "Replicates"})


def is_nifti(path: PathName) -> bool:
    """Whether the name ends in .nii or .nii.gz."""
    return Path(path).name.lower().endswith(NIFTI_SUFFIXES)


def read_volume(path: PathName, *, exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The scaled values of a NIfTI file as (x, y, z, frames), and its affine in mm.

    The values are float32, which merges whole numbers above 2^24. With `exact` they have the type that is stored,
    or are float64 if the file scales them, so labels stay what they are.
    """
    path = existing_file(path)
    try:
        nifti = nib.load(path)
        if not isinstance(nifti, nib.Nifti1Pair):
            raise InputError("not a NIfTI image")
        check_stored(nifti, Path(str(nifti.file_map["image"].filename)))
        if exact:
            values = np.asanyarray(nifti.dataobj)
            data = np.array(values, values.dtype.newbyteorder("="), order="C")
        else:
            data = np.asarray(nifti.get_fdata(dtype=np.float32, caching="unchanged"), order="C")
        scale = MM_PER_UNIT.get(nifti.header.get_xyzt_units()[0], 1.0)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ImageFileError, HeaderDataError, OSError, EOFError, ValueError, KeyError, zlib.error) as error:
        raise InputError(f"{path}: not a NIfTI image, or cut short ({' '.join(str(error).split())})") from None
    shape_in_4d = (*data.shape, 1, 1, 1)[:4]
    return data.reshape(shape_in_4d), np.diag([scale, scale, scale, 1]) @ nifti.affine


def check_size(shape: Sequence[int]) -> None:
    """Refuse an image of this shape, before any memory is taken for it, if it is empty or too large."""
    if min(shape, default=0) < 1:
        raise InputError(f"the header gives the image the shape {tuple(shape)}, which holds nothing")
    if prod(shape) > MAX_VALUES:
        raise InputError(f"the image has shape {tuple(shape)}, which is over the limit of {MAX_VALUES} values")


def check_stored(opened: Any, path: Path) -> None:
    """Refuse an image that nibabel has opened but that cannot be used. Its values, in `path`, are not read."""
    shape = opened.shape
    stored = opened.get_data_dtype()
    check_size(shape)
    if prod(shape[4:]) != 1:
        raise InputError(f"the image has shape {shape}, but frames must be its fourth and last axis")
    if stored.kind not in "iuf":
        raise InputError(f"the image must hold real numbers, found {stored}")
    if opened.dataobj.offset < 0:
        raise InputError("the header puts the values before the start of the file")
    room = path.stat().st_size * (_GZIP_MOST_SHRINKS if path.suffix.lower() == ".gz" else 1)
    if opened.dataobj.offset + prod(shape) * stored.itemsize > room:
        raise InputError(f"cut short: {path.name} is too small for an image of shape {shape}")


def read_nifti(path: PathName, *, exact: bool = False) -> DynamicImage:
    """A NIfTI file, with the sidecars that apply to it. `exact` is as for `read_volume`."""
    data, affine = read_volume(path, exact=exact)
    header: Any = nib.load(path).header
    time_step = float(header["pixdim"][4]) * SECONDS_PER.get(header.get_xyzt_units()[1], 1)
    image = with_sidecar(data, affine, sidecar_path(path))
    space = int(header["sform_code"]) or int(header["qform_code"]) or _SCANNER
    forms = NiftiForms(header, affine.copy())
    forms.warn_of_disagreement(path)
    return replace(image, space=space, time_step=time_step if 0 < time_step < np.inf else 1.0, forms=forms)


def with_sidecar(data: np.ndarray, affine: np.ndarray, path: Path) -> DynamicImage:
    """An image with the facts and the timing of the sidecar `path` and of those that it inherits from, if any exist."""
    nearest = (sidecar_paths(path) or [path])[-1]
    return with_facts(data, affine, read_sidecar(path), source=nearest)


def with_facts(data: np.ndarray, affine: np.ndarray, sidecar: dict[str, Any], *, source: object) -> DynamicImage:
    """An image whose volumes are in order of time and corrected to one time, with its sidecar in PET-BIDS's words.

    Faulty timing draws a warning, and leaves the image without frames. Messages name `source`.
    """
    image = DynamicImage(data, affine, None, sidecar)
    if any(key in sidecar for key in TIMING_KEYS):
        try:
            with about(source):
                image = in_order_of_time(image, *timing_of(sidecar, data.shape[-1]))
            if image.stored_order is not None:
                warn(f"{source}: the volumes are not stored in order of time, and are sorted by their start times")
        except InputError as error:
            image = replace(image, timing_problem=str(error))
            if data.shape[-1] > 1 or "FrameTimesStart" in sidecar:  # a single frame may get its start when joined
                warn(f"{error}. The image is read without timing")
    with about(source):
        facts = in_bids_words(source, image.sidecar, image.frames)
        image = replace(image, sidecar=facts, private=private_of(private_facts(sidecar | facts, image.frames)))
        _check_slice_times(image)
        image = _with_one_decay_time(image)
    return image if "InjectionStart" in sidecar else with_injection_checked(source, image)


def _check_slice_times(image: DynamicImage) -> None:
    by_slice = image.acquisition.slice_frames()
    if by_slice is not None and len(by_slice) != image.data.shape[2]:
        raise InputError(
            f"SliceDelay lists {len(by_slice)} slices, but the image has {image.data.shape[2]}; if it was cropped or "
            "resampled, do the same to SliceDelay and SliceDuration, or remove them"
        )


def in_order_of_time(image: DynamicImage, frames: Frames, order: np.ndarray) -> DynamicImage:
    """The image with these frames, and with its volumes and per-frame lists taken in this `order`."""
    image = replace(image, frames=frames, sidecar=with_timing_keys(image.sidecar, frames, order))
    return image if is_in_order(order) else replace(image, data=np.take(image.data, order, axis=-1), stored_order=order)


def shifted(image: DynamicImage, seconds: float) -> DynamicImage:
    """The image on a clock whose time zero lies so many seconds earlier."""
    if not seconds:
        return image
    # Times that an Acquisition does not hold are shifted too, or dropped.
    kept = {key: value for key, value in image.sidecar.items() if key not in ("FrameReferenceTime", "FrameTimesEnd")}
    kept |= {key: kept[key] + float(seconds) for key in _OTHER_TIMES if as_number(kept.get(key)) is not None}
    return replace(image, sidecar=kept).with_acquisition(image.acquisition.shifted(seconds))


def corrected_for_decay(image: DynamicImage, factors: np.ndarray, time: float | None) -> DynamicImage:
    """The image times the `factors`, of shape (n_frames,) or (1,), that correct it for decay to this time."""
    if (factors != 1).any():
        sidecar = {key: value for key, value in image.sidecar.items() if key not in APPLIED_DECAY_KEYS}
        if isinstance(ceilings := sidecar.get("ClippedAt"), list) and len(ceilings) == image.data.shape[-1]:
            by_frame = zip(map(as_number, ceilings), np.broadcast_to(factors, len(ceilings)).tolist(), strict=True)
            sidecar["ClippedAt"] = [ceiling and ceiling * factor for ceiling, factor in by_frame]
        image = replace(image, data=image.data * factors.astype(np.float32), sidecar=sidecar)
    return image.with_acquisition(is_decay_corrected=True, decay_time=time)


def _with_one_decay_time(image: DynamicImage) -> DynamicImage:
    """Where the decay keys are lists with a value per frame, bring all frames to the time of the first."""
    states = decay_states(image.sidecar, image.data.shape[-1])
    if not states:
        return image
    records = []
    for index, state in enumerate(states):
        frame = image.frames and Frames(image.frames.start[index], image.frames.duration[index])
        records.append(Acquisition.from_bids(image.sidecar | state, frame).with_decay_time())
        records[-1].check_readable("decay_time")
    image = replace(image, sidecar=image.sidecar | states[0])
    if all(known.is_decay_corrected is False for known in records):
        return image
    time = next((known.decay_time for known in records if known.is_decay_corrected), None)
    return corrected_for_decay(image, np.concatenate([known.decay_factors(time) for known in records]), time)


def write_volume(
    path: Path,
    data: np.ndarray,
    affine: np.ndarray,
    *,
    space: int = _SCANNER,
    time_step: float = 1,
    forms: NiftiForms | None = None,
) -> None:
    """Write straight to `path`, which should lie in a staged folder. The keywords are those of `DynamicImage`."""
    if data.dtype == bool:
        data = data.astype(np.uint8)
    nifti = nib.Nifti1Image(data, affine, dtype=data.dtype)
    nifti.header.set_xyzt_units("mm", "sec")
    nifti.set_sform(affine, space)
    nifti.set_qform(affine, space)
    nifti.header["pixdim"][4] = time_step
    if forms is not None and np.array_equal(forms.affine, affine):
        forms.write_to(nifti.header)
        nifti = nib.Nifti1Image(data, None, nifti.header)  # given an affine, nibabel would rewrite the forms
    if path.suffix.lower() != ".gz":
        nib.save(nifti, path)
        return
    with open_gzip(path) as stream:
        nifti.to_stream(stream)


def write_nifti(path: PathName, image: DynamicImage) -> None:
    """Write the image and, if it has facts, its sidecar. `check_image_output` tells beforehand whether one may."""
    path = Path(path)
    sidecar = image.sidecar | (timing_keys(image.frames) if image.frames else {})
    name = sidecar_path(path).name
    with staged(path.parent, replaces=[name]) as stage:
        write_volume(
            stage / path.name, image.data, image.affine, space=image.space, time_step=image.time_step, forms=image.forms
        )
        if sidecar:
            text = json.dumps(sidecar, indent=2, ensure_ascii=False) + "\n"
            (stage / name).write_text(text, encoding="utf-8", errors="backslashreplace")
