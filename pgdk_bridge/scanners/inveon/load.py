"""Inveon list mode and sinograms as raw data."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import Frames
from ...corrections.dead_time import check_dead_time_factors
from ...corrections.mu_map import MuMap
from ...io.image import DynamicImage
from ..common.framing import recorded_share
from ..common.raw_data import RawData, Scanner
from ..cylindrical.corrections import Attenuation, Corrections
from ..cylindrical.counts import BinCounts
from ..cylindrical.geometry import Layout
from ..cylindrical.measured import FrameCounts, Measured
from .corrections import CorrectionFiles
from .counts import SinogramCounts
from .facts import check_fixed_bed_emission, corrections_in_data, scan_facts
from .files import open_file
from .geometry import resolution_of, scanner_to_world, usual_grid
from .header import COUNT_KINDS
from .image import ImageFile
from .list_mode import ListModeFile
from .options import Assumptions, InveonOptions
from .sinogram import FOURIER, SinogramFile

_USUAL_SPAN = 3
_ENERGY_RESOLUTION = 0.146  # J Nucl Med 50:401; no header states it


class InveonData(RawData):
    """List mode or sinograms. The header's calibration_factor belongs to the vendor's projector, and is never used."""

    options: InveonOptions
    assume: Assumptions
    half_life_key = "isotope_half_life"

    def __init__(self, path: Path, options: InveonOptions) -> None:
        assume = Assumptions.of(options.assume)
        file = open_file(path, assume)
        header = file.header
        if isinstance(file, ImageFile) or header.kind not in COUNT_KINDS:
            raise InputError(f"{path}: list mode or a sinogram is needed here, but this is {header.kind}")
        check_fixed_bed_emission(header)
        self._file = file
        self.path = header.data_path
        self.options = options
        self.assume = assume
        self.mode = header.kind
        done = corrections_in_data(header)
        if isinstance(file, ListModeFile):  # events are never corrected, whatever their header says
            done = dict.fromkeys(done, False)
        to_world = scanner_to_world(header, assume)
        self._files = CorrectionFiles(file, options, assume, done)
        norm = self._files.norm
        norm_layout = norm.table.layout if norm else None
        self._is_normalised = done["Normalisation"] or _has_averaged_planes(file, assume)
        if self._is_normalised and norm_layout is not None and norm_layout.is_3d:
            raise header.error("these planes are no plain sums of ring pairs, so a 3D --norm does not fit them")
        layout, self._model_layout = _binning(file, options, norm_layout, is_normalised=self._is_normalised)
        self._layout = layout
        without_norm = "in the data" if self._is_normalised else "none"
        self.scanner = Scanner(
            name=f"{layout.scanner.n_rings} rings of {layout.scanner.per_ring} crystals",
            normalisation=f"sha256 {norm.digest[:16]}" if norm else without_norm,
            former_names=norm.former_names() if norm else (),
            field_of_view=usual_grid(layout.scanner, layout.n_radial),
            to_world=to_world,
            energy_window=(header.if_readable("lld") or None, header.if_readable("uld") or None),
            energy_resolution=_ENERGY_RESOLUTION,
            resolution=resolution_of(layout.scanner),
        )
        if not options.half_life:  # with the user's value, a header's that cannot be read is no obstacle
            header.positive(self.half_life_key, 0.0)
        acquisition, labels = scan_facts(header, assume, file.frames if isinstance(file, SinogramFile) else None)
        is_corrected = self._is_decay_corrected(header_says_so=done["Decay"])
        self.acquisition = replace(acquisition, is_decay_corrected=is_corrected, decay_time=0 if is_corrected else None)
        self.labels = labels | {"Binning": str(layout)}
        self.branching_fraction = assume.branching_fraction or header.positive("isotope_branching_fraction", 0.0)
        self.corrections = self._files.notes
        note, self._live_share = self._dead_time(header_says_applied=done["DeadTime"])
        if note:
            self.corrections["DeadTime"] = note

    def frames(self) -> Frames:
        return self._file.frames if isinstance(self._file, SinogramFile) else self._file.recorded(self.asked_frames)

    def counts(self, frames: Frames, mu_map: MuMap | None) -> BinCounts:
        layout, model = self._layout, self._model_layout
        use_delays = self.options.randoms is not False
        gain = self._live_share
        if isinstance(self._file, SinogramFile):
            each_frame = SinogramCounts(self._file, layout, randoms=use_delays)
            measured = Measured(layout, each_frame)
            times, trues = _running_total(frames, measured.trues)
            if each_frame.randoms:
                self.corrections["Randoms"] = each_frame.randoms
        else:
            totals = self._file.totals
            use_delays &= totals.delays > 0
            events = self._file.framed(frames, layout)
            measured = Measured(layout, (FrameCounts(each[0], each[1] if use_delays else None) for each in events))
            times, trues = totals.times, totals.trues
            gain = recorded_share(self.path, frames, totals.pauses)
        scatter = self._files.scatter_for(frames, times, trues)
        attenuation = self._files.attenuation
        if mu_map is not None:
            grid = self.scanner.placed_field
            attenuation = Attenuation.of_map(mu_map.on_grid(grid), grid, model.with_span(max(model.span, _USUAL_SPAN)))
        corrections = Corrections(model, self._files.norm, attenuation, is_normalised=self._is_normalised)
        return BinCounts(frames, measured, corrections, given_scatter=scatter, gain=gain)

    def attenuation_image(self, path: Path, read_image: Callable[[Path], DynamicImage]) -> DynamicImage:
        return self._files.own_attenuation_image() or read_image(path)

    def _is_decay_corrected(self, *, header_says_so: bool) -> bool:
        """Whether the counts are already corrected for decay to the start of the scan."""
        if self.assume.decay_applied is not None:
            return self.assume.decay_applied
        if header_says_so:
            self._warn_if_raw("decay_correction", "decay_applied")
        return header_says_so

    def _dead_time(self, *, header_says_applied: bool) -> tuple[str | None, np.ndarray | float]:
        """The note on dead time, if the frame headers decide it, and each frame's live fraction by them."""
        file, assumed = self._file, self.assume.dead_time_applied
        path = file.header.path
        is_applied = header_says_applied if assumed is None else assumed
        if isinstance(self.options.dead_time, Path) and is_applied:
            raise file.header.error("dead time is already corrected in these data; leave out --dead-time")
        if isinstance(file, ListModeFile) or (self.options.dead_time is not None and not is_applied):
            return None, 1.0
        factors = np.array([stored.block.number("deadtime_correction", 0.0) for stored in file.main_blocks])
        if is_applied:
            if assumed is None and (factors > 1).any():
                self._warn_if_raw("deadtime_correction", "dead_time_applied")
            return "already in the data", 1.0
        if (factors == 0).any():
            warn(f"{path}: frames lack deadtime_correction, so dead time is not corrected; give --dead-time TABLE")
            return "none", 1.0
        with about(f"{path}: deadtime_correction"):
            check_dead_time_factors(factors)
        return "from the frame headers", 1 / factors

    def _warn_if_raw(self, correction: str, assumption: str) -> None:
        """Corrected counts are not unscaled integers, so a header that calls such sinograms corrected may be wrong."""
        header = self._file.header
        has_whole_counts = header.data_type(unsigned_bytes=False).kind == "i"
        if has_whole_counts and all(block.number("scale_factor", 1) == 1 for block in header.frame_blocks):
            warn(
                f"{header.path}: {correction}_applied is set and is obeyed, but the bins are unscaled whole counts; "
                f"if they are raw, --assume {assumption}=false"
            )


def _binning(
    file: ListModeFile | SinogramFile, options: InveonOptions, norm: Layout | None, *, is_normalised: bool
) -> tuple[Layout, Layout]:
    """The layout of the counts, and that of the model. Rebinned counts are modelled as sums of finer bins."""
    layout = file.layout
    if norm is not None and isinstance(file, ListModeFile):  # events outside the normalisation cannot be used
        layout = replace(layout, n_radial=norm.n_radial, ring_difference=norm.ring_difference)
    if options.ring_difference is not None and options.ring_difference < layout.ring_difference:
        with about(file.header.path):
            layout = _with_whole_segments(layout, options.ring_difference)
    if layout.is_3d and options.rebin:
        model = layout.with_span(_USUAL_SPAN) if layout.span == 1 else layout
        return layout.with_span(None), model
    was_rebinned = not layout.is_3d and layout.span > _USUAL_SPAN
    if was_rebinned and not is_normalised and (norm is None or norm.is_3d):
        return layout, layout.with_span(_USUAL_SPAN)
    return layout, layout


def _with_whole_segments(layout: Layout, largest_ring_difference: int) -> Layout:
    """The layout with only those segments that lie wholly within the ring difference."""
    in_direct_planes = layout.span // 2
    if largest_ring_difference < in_direct_planes:
        raise InputError(f"its direct planes sum ring differences up to {in_direct_planes}; ask for that or more")
    n_segment_pairs = (largest_ring_difference - in_direct_planes) // layout.span
    return layout.with_span(layout.span, n_segment_pairs * layout.span + in_direct_planes)


def _has_averaged_planes(file: ListModeFile | SinogramFile, assume: Assumptions) -> bool:
    """Whether these are 2D sinograms whose planes are no plain sums of ring pairs, as after Fourier rebinning."""
    planes_are_sums = assume.rebinned_sums
    if planes_are_sums is None:
        planes_are_sums = file.header.whole("rebinning_type", 0) != FOURIER
    return isinstance(file, SinogramFile) and not file.layout.is_3d and not planes_are_sums


def _running_total(frames: Frames, trues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each frame in turn, and the trues up to each of these times."""
    total = trues.cumsum()
    times = np.maximum.accumulate(np.column_stack([frames.start, frames.end]).ravel())
    return times, np.column_stack([total - trues, total]).ravel()
