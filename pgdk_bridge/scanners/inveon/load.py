"""From Inveon files and options to a scan. Every small input is checked before the counts are read."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import Frames
from ...io.stored.calibration import calibration_factor
from ...io.tables.timing import read_timing
from ...scans.reframe import reframed
from ...scans.scan import Scan
from ..common.attenuation import ReadImage
from ..common.grids import chosen_grid, wants_crop
from ..common.sidecar import raw_data_sidecar
from ..cylindrical.corrections import Corrections
from ..cylindrical.geometry import Layout
from ..cylindrical.randoms import SMOOTHED_DELAYS
from ..cylindrical.scan import CorrectionModel, FrameCounts, Measured, block_scan
from .assumptions import Assumptions
from .calibration import setup_of
from .corrections import CorrectionFiles
from .counts import SinogramCounts
from .facts import check_fixed_bed_emission, corrections_in_data, scan_facts
from .files import open_file
from .frame_factors import time_corrections_of
from .geometry import scanner_to_world, usual_grid
from .header import COUNT_KINDS
from .image import ImageFile
from .list_mode import ListModeFile
from .options import InveonOptions
from .sinogram import FOURIER, SinogramFile

_USUAL_SPAN = 3


def load_inveon(path: Path, options: InveonOptions, read_image: ReadImage) -> Any:
    """A scan from list mode or sinograms, a `DynamicImage` from an image, and a `SinogramFile` from a correction."""
    assume = Assumptions.of(options.assume)
    file = open_file(path, assume)
    if isinstance(file, ImageFile):
        options.refuse_others(path, "an image", "assume")
        return file.read()
    if file.header.kind not in COUNT_KINDS:
        options.refuse_others(path, f"a file of {file.header.kind}", "assume")
        return file
    return RawData(file, options, assume, read_image).scan()


def load_cylinder(path: Path, options: InveonOptions, read_image: ReadImage) -> tuple[Scan, dict[str, Any]]:
    """The scan of a calibration cylinder, and the facts on which the scale of its image depends."""
    assume = Assumptions.of(options.assume)
    file = open_file(path, assume)
    if isinstance(file, ImageFile) or file.header.kind not in COUNT_KINDS:
        raise InputError(f"{path}: a calibration needs list mode or a sinogram, but this is {file.header.kind}")
    raw = RawData(file, options, assume, read_image)
    return raw.scan(), raw.setup


@dataclass(frozen=True)
class Binning:
    """The sinogram layout of the counts, and that of the model. Rebinned counts are modelled as sums of finer bins."""

    counts: Layout
    model: Layout


def _choose_binning(
    file: ListModeFile | SinogramFile, options: InveonOptions, norm: Layout | None, *, is_normalised: bool
) -> Binning:
    layout = file.layout if isinstance(file, SinogramFile) else file.layout()
    if norm is not None and isinstance(file, ListModeFile):  # events outside the normalisation cannot be used
        layout = replace(layout, n_radial=norm.n_radial, ring_difference=norm.ring_difference)
    if options.ring_difference is not None and options.ring_difference < layout.ring_difference:
        with about(file.header.path):
            layout = _with_whole_segments(layout, options.ring_difference)
    if layout.is_3d and options.rebin:
        model = layout.with_span(_USUAL_SPAN) if layout.span == 1 else layout
        return Binning(counts=layout.with_span(None), model=model)
    was_rebinned = not layout.is_3d and layout.span > _USUAL_SPAN
    if was_rebinned and not is_normalised and (norm is None or norm.is_3d):
        return Binning(counts=layout, model=layout.with_span(_USUAL_SPAN))
    return Binning(counts=layout, model=layout)


def _with_whole_segments(layout: Layout, largest_ring_difference: int) -> Layout:
    """The layout with only those segments that lie wholly within the ring difference."""
    in_direct_planes = layout.span // 2
    if largest_ring_difference < in_direct_planes:
        raise InputError(f"its direct planes sum ring differences up to {in_direct_planes}; ask for that or more")
    n_segment_pairs = (largest_ring_difference - in_direct_planes) // layout.span
    return layout.with_span(layout.span, n_segment_pairs * layout.span + in_direct_planes)


@dataclass(frozen=True)
class _ReadCounts:
    """The counts of a file, with the running total of its `trues` at `times`, and a note on its randoms."""

    frames: Frames
    frame_factors: np.ndarray
    measured: Measured
    times: np.ndarray
    trues: np.ndarray
    randoms_note: str


class RawData:
    """List mode or sinograms with their corrections. Making one checks the small files; `scan` reads the counts.

    Parameters
    ----------
    file
        The raw data.
    options, assume
        The user's options, and what is assumed about the files.
    read_image
        Reads an image of any format.

    Attributes
    ----------
    setup : dict
        The facts on which the scale of the image depends.
    """

    def __init__(
        self, file: ListModeFile | SinogramFile, options: InveonOptions, assume: Assumptions, read_image: ReadImage
    ) -> None:
        self._file = file
        self._options = options
        self._header = file.header
        check_fixed_bed_emission(self._header)
        self._asked_frames = None if options.frames is None else read_timing(options.frames, from_scan_start=True)
        self._facts = scan_facts(self._header, assume)
        self._to_world = scanner_to_world(self._header, assume)
        done = corrections_in_data(self._header)
        if isinstance(file, ListModeFile):  # events are never corrected, whatever their header says
            done = dict.fromkeys(done, False)
        self._correction_files = CorrectionFiles(file, options, assume, done, self._to_world, read_image)
        has_averaged_planes = self._has_averaged_planes(assume)
        self._is_normalised = done["Normalisation"] or has_averaged_planes
        norm = self._correction_files.norm
        norm_layout = norm.table.layout if norm else None
        if self._is_normalised and norm_layout is not None and norm_layout.is_3d:
            raise self._header.error("these planes are no plain sums of ring pairs, so a 3D --norm does not fit them")
        self._binning = _choose_binning(file, options, norm_layout, is_normalised=self._is_normalised)
        scanner = self._binning.counts.scanner
        self._field_of_view = usual_grid(scanner, self._binning.counts.n_radial)
        self._grid = chosen_grid(self._field_of_view, options, self._to_world)
        self._time_corrections, self._live_share = time_corrections_of(file, options, assume, done)
        self.setup = setup_of(self._header, assume, scanner, norm, is_normalised=self._is_normalised)
        former = norm.former_names() if norm else ()
        self._calibration = calibration_factor(options.calibration, self.setup, self._correction_files.notes, former)

    def scan(self) -> Scan:
        """Read the counts, and put them together with the corrections."""
        file = self._file
        counts = self._read_list_mode(file) if isinstance(file, ListModeFile) else self._read_sinograms(file)
        if counts.randoms_note == "none" and self._options.randoms is None:
            warn(f"{self._header.data_path}: the file holds no delays, so randoms are not corrected")
        files = self._correction_files
        scatter = files.scatter_for(counts.frames, counts.times, counts.trues)
        attenuation = files.attenuation_for(self._binning.model, counts.measured.scratch)
        corrections = Corrections(self._binning.model, files.norm, attenuation, is_normalised=self._is_normalised)
        with about(self._header.data_path):
            grid = counts.measured.fitted_grid(self._grid, self._field_of_view, crop=wants_crop(self._options))
            model = CorrectionModel(counts.frames, grid, counts.frame_factors, corrections, scatter)
            scan = block_scan(counts.measured, model, files.scatter_inputs)
            if isinstance(file, SinogramFile) and self._asked_frames is not None:
                scan = reframed(scan, self._asked_frames)
        scan.units = "Bq/mL" if self._calibration else None
        scan.mu_map = files.mu_map
        notes = files.notes | {"Randoms": counts.randoms_note}
        facts = self._facts | {"Binning": str(self._binning.counts)}
        scan.sidecar = raw_data_sidecar(facts, notes, self._time_corrections, self._calibration, self._header.kind)
        return scan

    def _has_averaged_planes(self, assume: Assumptions) -> bool:
        """Whether these are 2D sinograms whose planes are no plain sums of ring pairs, as after Fourier rebinning."""
        planes_are_sums = assume.rebinned_sums
        if planes_are_sums is None:
            planes_are_sums = self._header.whole("rebinning_type", 0) != FOURIER
        return isinstance(self._file, SinogramFile) and not self._file.layout.is_3d and not planes_are_sums

    def _read_list_mode(self, file: ListModeFile) -> _ReadCounts:
        layout = self._binning.counts
        totals = file.totals()
        frames = file.recorded(self._asked_frames, totals)
        frame_factors = self._frame_factors(frames)
        use_delays = self._options.randoms is not False and totals.delays > 0
        each_frame = (
            FrameCounts(prompts, delays if use_delays else None) for prompts, delays in file.framed(frames, layout)
        )
        measured = Measured(layout, each_frame)
        randoms_note = SMOOTHED_DELAYS if use_delays else "none"
        return _ReadCounts(frames, frame_factors, measured, totals.times, totals.trues, randoms_note)

    def _read_sinograms(self, file: SinogramFile) -> _ReadCounts:
        layout = self._binning.counts
        frames = file.frames
        each_frame = SinogramCounts(file, layout, randoms=self._options.randoms is not False)
        frame_factors = self._frame_factors(frames)
        measured = Measured(layout, each_frame)
        times, trues = _running_total(frames, measured.trues)
        return _ReadCounts(frames, frame_factors, measured, times, trues, each_frame.randoms)

    def _frame_factors(self, frames: Frames) -> np.ndarray:
        return self._time_corrections.frame_factors(frames, self._live_share) / (self._calibration or 1)


def _running_total(frames: Frames, trues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each frame in turn, and the trues up to each of these times."""
    total = trues.cumsum()
    times = np.maximum.accumulate(np.column_stack([frames.start, frames.end]).ravel())
    return times, np.column_stack([total - trues, total]).ravel()
