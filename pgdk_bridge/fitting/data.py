"""What `pgdk fit` fits: the curves of an image or a table, their timing, their decay state and their regions."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.acquisition import Acquisition
from ..core.errors import InputError, warn
from ..core.frames import Frames
from ..io.image import DynamicImage, is_nifti
from ..io.images.clipping import Clipping
from ..io.tables.table import Table
from .counts import holds_counts, is_counts
from .options import FitSource
from .passes import frames_of_rows
from .region_files import RegionFiles
from .region_mean import region_mean
from .tables.curves import unit_factor

_HALF_LIFE_HINT = "--half-life in seconds (F-18 6586.2, C-11 1223.4)"
_MOST_NAMES_IN_MESSAGE = 20


class Roi(NamedTuple):
    """A label of the atlas or a column of the table, with its rows in `FitData.curves`."""

    name: str
    rows: np.ndarray


@dataclass(frozen=True, kw_only=True)
class FitData:
    """An image or a table. It comes from `read_stored` as it is stored, and `ready_to_fit` makes it what is below.

    Attributes
    ----------
    curves : ndarray, shape (n_rows, n_frames)
        One row for each voxel or column, corrected for decay.
    frames : Frames
        Those that are fitted, in seconds from the injection.
    acquisition : Acquisition
        The facts of the stored values with all their frames, on the files' clock, as the options complete them.
    kept : ndarray of int, shape (n_frames,), or None
        Which of the stored frames are fitted.
    span : (float, float), or None
        The only times that count, in seconds from the injection, for a model such as SUV.
    image, table : DynamicImage, Table or None
        Whichever was read.
    result_folder : Path or None
        The folder of the reconstruction, if the image is its pet.nii.gz.
    mask : ndarray of int, or None
        The rows inside --mask.
    labels : ndarray of int, or None
        Each voxel's label in --atlas.
    regions : list of Roi
    region_files : RegionFiles or None
        What reads further masks of the image.
    clipping : Clipping or None
        The values of the image that are cut off.
    is_counts : bool
        Whether the stored values are counts in a frame. `curves` are then per second.
    remarks : tuple of str
        Lines for the terminal, about what was left out.
    """

    source: FitSource
    curves: np.ndarray
    frames: Frames
    acquisition: Acquisition
    kept: np.ndarray | None = None
    span: tuple[float, float] | None = None
    image: DynamicImage | None = None
    table: Table | None = None
    result_folder: Path | None = None
    mask: np.ndarray | None = None
    labels: np.ndarray | None = None
    regions: list[Roi] = field(default_factory=list)
    region_files: RegionFiles | None = None
    clipping: Clipping | None = None
    is_counts: bool = False
    remarks: tuple[str, ...] = ()

    @property
    def unit(self) -> str | None:
        """The unit of `curves`, if it is known."""
        return "counts/s" if self.is_counts else self.acquisition.unit

    @property
    def injection_time(self) -> float:
        """In seconds on the files' clock. If it is not known, time zero stands in, and the output says so."""
        return self.acquisition.injection_time or 0.0

    @property
    def decay_time(self) -> float:
        """The time that `curves` are corrected to, in seconds on the files' clock, with the same stand-in."""
        return (self.acquisition.is_decay_corrected and self.acquisition.decay_time) or 0.0

    @property
    def is_used(self) -> np.ndarray:
        """Which of the `frames` count for a result."""
        start, end = self.span or (-np.inf, np.inf)
        in_span = (self.frames.end > start) & (self.frames.start < end)
        return in_span if in_span.any() else ~in_span  # the model refuses such a span

    @property
    def has_slice_times(self) -> bool:
        """Whether the bed moved, and the fit depends on when a slice was scanned."""
        known = self.acquisition
        return known.slice_delays is not None and (self.span is None or not known.is_decay_corrected)

    @property
    def chosen_rows(self) -> np.ndarray | None:
        """The voxels of the mask, or else of the atlas."""
        return self.mask if self.mask is not None or self.labels is None else np.flatnonzero(self.labels)

    def fitted_acquisition(self) -> Acquisition:
        """The facts of `curves`, in seconds from the injection."""
        if self.acquisition.frames is None and not self.acquisition.is_decay_corrected:
            return replace(
                self.acquisition.shifted(-self.injection_time),
                decay_time=None,
                is_corrected_to_injection=False,
                unit=self.unit,
            )
        known = replace(self.acquisition, is_decay_corrected=True)
        if not self.acquisition.is_decay_corrected:
            known = replace(known, decay_time=0.0, is_corrected_to_injection=False)
        elif known.injection_time == 0:  # scanners correct to time zero or to the injection, and here both are one
            known = known.filled_with(decay_time=0.0)
        return replace(known.shifted(-self.injection_time), frames=known.frames and self.frames, unit=self.unit)

    def as_fitted(self, stored: np.ndarray) -> np.ndarray:
        """Stored curves of shape (n, n_stored_frames), in the frames that are fitted, as decay-corrected rates."""
        assert self.kept is not None
        curves = stored if len(self.kept) == stored.shape[1] else stored[:, self.kept]
        if self.is_counts:
            curves = curves / self.frames.duration.astype(curves.dtype)
        if self.acquisition.is_decay_corrected or self.acquisition.frames is None:
            return curves
        frames = Frames(self.frames.start + self.injection_time, self.frames.duration)
        return curves * self._decay_factors(frames).astype(curves.dtype)

    def _decay_factors(self, frames: Frames) -> np.ndarray:
        """The factors, of shape (n_frames,), that correct each frame's mean to time 0."""
        uncorrected = Acquisition(frames=frames, is_decay_corrected=False, half_life=self.acquisition.half_life)
        return uncorrected.decay_factors(to=0.0)

    def has_region(self, name: str) -> bool:
        """Whether a region or a column has exactly this name."""
        return any(region.name == name for region in self.regions)

    def rows_of(self, region: str, *, flag: str) -> np.ndarray:
        """The rows of a mask file, or of names, labels or columns with commas between them. Errors name `flag`."""
        if self.region_files is not None and names_a_volume(region):
            return self.region_files.mask_rows(region, is_one_region=True)
        if names_a_volume(region):
            raise InputError(f"{flag}: a mask goes with an image, but {self.source.path} is read as a table")
        if not self.regions:
            raise InputError(f"{flag}: {region!r} is not a NIfTI mask; for a label, give its atlas with --atlas")
        names = [region] if self.has_region(region) else region.split(",")  # a name may itself hold a comma
        return np.unique(np.concatenate([self._rows_of_name(name.strip(), flag) for name in names]))

    def _rows_of_name(self, wanted: str, flag: str) -> np.ndarray:
        """Try the exact name, then the name in any case, then the label's number."""
        found = [rows for name, rows in self.regions if name == wanted]
        if not found:
            found = [rows for name, rows in self.regions if name.casefold() == wanted.casefold()]
        if not found and self.labels is not None and wanted.isdecimal() and int(wanted) > 0:
            found = [np.flatnonzero(self.labels == int(wanted))]
        if found and found[0].size:
            return np.concatenate(found)

        known = ", ".join(region.name for region in self.regions[:_MOST_NAMES_IN_MESSAGE])
        if len(self.regions) > _MOST_NAMES_IN_MESSAGE:
            known += ", ..."
        if self.image is None:
            raise InputError(f"{flag}: {self.source.path} has no column {wanted!r}; it has {known}")
        raise InputError(f"{flag}: {self.source.atlas} has no voxel with label {wanted!r}; it has {known}")

    def mean_curve(self, rows: np.ndarray) -> np.ndarray:
        """The `region_mean` of these rows, of shape (n_frames,)."""
        return region_mean(self.curves[rows], self.frames, self.is_used)

    def n_incomplete(self, rows: np.ndarray) -> int:
        """How many of the `rows` lack a value in a frame that counts."""
        return int(np.count_nonzero(~np.isfinite(self.curves[rows][:, self.is_used]).all(axis=1)))

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """One weight per frame for all of `rows`. Weights from a curve's own noisy values would bias its fit."""
        scheme = self.source.weights
        duration = self.frames.duration
        if scheme == "duration":
            return duration / duration.max()
        if scheme == "uniform":
            return np.ones(len(duration))
        if scheme == "counts":
            return self._weights_by_counts(rows)
        if self.table is None or (column := self.table.find(scheme)) is None:
            raise InputError(f"--weights must be duration, uniform, counts or a column of the table, found {scheme!r}")
        return self.table.column(column)[self.kept]

    def _weights_by_counts(self, rows: np.ndarray) -> np.ndarray:
        if self.acquisition.half_life is None:
            raise InputError(f"--weights counts needs the half-life, which nothing states; give {_HALF_LIFE_HINT}")
        mean = np.nan_to_num(self.mean_curve(rows))
        activity = np.maximum(mean, 0.1 * mean.max())  # a frame before the bolus must not outweigh the others
        weights = self.frames.duration / activity / self._decay_factors(self.frames)
        return weights / weights.max()


def names_a_volume(name: str) -> bool:
    """Whether the value of --reference or --blood is the file of a mask."""
    return is_nifti(name) or name.lower().endswith((".img", ".hdr", ".mgz", ".mgh", ".dcm"))


def ready_to_fit(stored: FitData, span: tuple[float | None, float | None] | None = None) -> FitData:
    """Keep the frames that are wanted, correct them for decay, and count time from the injection.

    `span` is what `KineticModel.span` gives.
    """
    stored = replace(stored, acquisition=_with_options(stored.acquisition, stored.source))
    known = stored.acquisition
    if span is not None:
        stored = replace(stored, span=(-np.inf if span[0] is None else span[0], np.inf if span[1] is None else span[1]))
    elif known.injection_doubt:
        raise InputError(f"times count from the injection, but {known.injection_doubt}; give --injection-time")
    if stored.has_slice_times:
        rows = np.arange(len(stored.curves)) if stored.chosen_rows is None else stored.chosen_rows
        stored = replace(stored, frames=frames_of_rows(known, rows))
    frames = Frames(stored.frames.start - stored.injection_time, stored.frames.duration)
    skipped = _skipped_frames(stored.source.skip_frames, len(frames))
    kept = np.setdiff1d(_frames_until(stored.source.until, frames), skipped)
    if not kept.size:
        raise InputError(f"--skip-frames {stored.source.skip_frames} leaves no frame to fit")
    remarks = stored.remarks
    if skipped:
        spans = ", ".join(f"{frame} ({frames.start[frame]:g} to {frames.end[frame]:g} s)" for frame in skipped)
        remarks += (f"Frames left out: {spans}",)
    in_counts = holds_counts(stored.curves, frames, stored.acquisition.unit, is_given=bool(stored.source.units))
    if in_counts:
        remarks += ("The values are counts, and are divided by the frame lengths",)
    from_injection = Frames(frames.start[kept], frames.duration[kept])
    data = replace(stored, kept=kept, frames=from_injection, is_counts=in_counts, remarks=remarks)
    return replace(data, curves=data.as_fitted(stored.curves))


def agreed_unit(stated: str | None, given: str | None, flag: str) -> str | None:
    """The unit that a file states, or else the one that `flag` gives. The two must not differ."""
    if stated and given and not np.isclose(unit_factor(stated, given), 1):
        raise InputError(f"its unit is {stated}, but {flag} says {given}")
    return stated or given


def _frames_until(until: float | None, frames: Frames) -> np.ndarray:
    if until is None:
        return np.arange(len(frames))
    ended = np.flatnonzero(frames.end <= until + 1e-3)
    if not ended.size:
        raise InputError(
            f"no frame ends by --until {until:g} s from the injection; the first ends at {frames.end[0]:g} s"
        )
    return ended


def _skipped_frames(listed: str | None, n_frames: int) -> list[int]:
    """The frames in a list such as 3,7-9, which count from 0."""
    skipped: set[int] = set()
    for part in listed.split(",") if listed else ():
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part)
        if not match:
            raise InputError(f"--skip-frames: cannot read {part.strip()!r}; write numbers and ranges, as in 3,7-9")
        first = int(match[1])
        last = int(match[2] or first)
        if not first <= last < n_frames:
            raise InputError(f"--skip-frames: {part.strip()} is not among the frames, which are 0 to {n_frames - 1}")
        skipped.update(range(first, last + 1))
    return sorted(skipped)


def _with_options(known: Acquisition, source: FitSource) -> Acquisition:
    """The facts with the user's options, and with the half-life that is used. A contradiction draws a warning."""
    if source.injection_time is not None:
        known = known.with_typed_injection(source.injection_time, "--injection-time")
    known.check_readable("injection_time", "decay_time")
    is_corrected = known.is_decay_corrected if source.decay_corrected is None else source.decay_corrected
    if known.frames is None:  # one frame without timing, whose decay cannot be corrected
        unit = agreed_unit(known.unit, source.units, "--units")
        return replace(known, is_decay_corrected=is_corrected, half_life=source.half_life or known.half_life, unit=unit)
    if is_corrected is None:
        raise InputError(
            "nothing says whether it is corrected for decay; "
            f"give --decay-corrected, or --not-decay-corrected and {_HALF_LIFE_HINT}"
        )
    if known.is_decay_corrected not in (None, is_corrected):
        warn(f"ImageDecayCorrected is {str(known.is_decay_corrected).lower()}, but the option overrules it")
        known = replace(known, decay_time=known.decay_time or None)  # uncorrected values have 0 as a placeholder
    try:
        half_life = known.chosen_half_life(source.half_life)
    except InputError as error:
        if not is_corrected or source.half_life is not None:
            raise
        warn(f"{error}. It is not used")  # curves that are corrected already can be fitted without it
        half_life = known.likely_half_life
    if not is_corrected and half_life is None:
        raise InputError(f"it is not corrected for decay, and nothing states the half-life; give {_HALF_LIFE_HINT}")
    is_clarified = is_counts(known.unit) and source.units in ("counts", "counts/s")  # headers say counts for both
    unit = source.units if is_clarified else agreed_unit(known.unit, source.units, "--units")
    return replace(known, is_decay_corrected=is_corrected, half_life=half_life, unit=unit)
