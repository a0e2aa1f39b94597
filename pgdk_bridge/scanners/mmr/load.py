"""mMR list mode as raw data, and its facts for `pgdk info`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...core.errors import warn
from ...core.files import about
from ...core.frames import Frames
from ...core.grid import Grid
from ...corrections.mu_map import MuMap
from ...io.image import DynamicImage
from ...io.stored.migrations import mmr_norm_names
from ..common.framing import recorded_frames, recorded_share
from ..common.gantry_images import placed_in_gantry
from ..common.grids import orientation_name, placed
from ..common.raw_data import RawData, Scanner, info_facts
from ..cylindrical.corrections import Corrections
from ..cylindrical.counts import BinCounts
from ..cylindrical.measured import Measured
from .clock import TICKS_PER_SECOND
from .dead_time import LiveFractions, live_fractions
from .geometry import layout_of, orientation_of, scanner_to_world, usual_grid
from .header import MODEL, energy_window, open_list_mode, scan_facts
from .list_mode import MmrListMode, MmrTotals
from .mu_map import attenuation_of
from .norm import ComponentNorm
from .options import USUAL_SPAN, MmrAssumptions, MmrOptions

# With fewer in the whole file, the vendor's voxels show little but noise, and take eight times as long.
_FEWEST_PROMPTS_FOR_FINE_VOXELS = 1e7
_ENERGY_RESOLUTION = 0.145  # as in STIR; no header states it
_RESOLUTION = 4.3  # mm FWHM, by NEMA NU 2 at 1 cm from the axis
_LONG_SCAN_PROMPTS = 5e7
_CROP_PIXELS = 64  # across the field of view: finer ones would find no more of a human body


class MmrData(RawData):
    """The list mode at `path`, which may also name its header."""

    assume: MmrAssumptions
    _totals: MmrTotals
    half_life_key = "'isotope gamma halflife (sec)'"

    def __init__(self, path: Path, options: MmrOptions) -> None:
        self.options = options
        self.assume = assume = MmrAssumptions.of(options.assume)
        header, data = open_list_mode(path)
        addresses = layout_of(header, assume)
        self._file = MmrListMode(data, header, addresses)
        self.path = self._file.path
        ring_difference = addresses.ring_difference if options.ring_difference is None else options.ring_difference
        self._layout = addresses.with_span(options.span or USUAL_SPAN, min(ring_difference, addresses.ring_difference))
        self._has_few_prompts = False
        self._norm = norm = None if options.norm is None else ComponentNorm(options.norm, addresses, header)
        self.scanner = Scanner(
            name=f"{MODEL}, {addresses.scanner.n_rings} rings of {addresses.scanner.has_crystal.sum()} crystals",
            normalisation=f"sha256 {norm.digest[:16]}" if norm else "none",
            former_names=mmr_norm_names(norm.components) if norm else (),
            field_of_view=usual_grid(addresses),
            to_world=scanner_to_world(header, assume),
            energy_window=energy_window(header),
            energy_resolution=_ENERGY_RESOLUTION,
            resolution=_RESOLUTION,
        )
        self.acquisition, self.labels = scan_facts(header)
        self.labels["SubjectOrientation"] = orientation_name(orientation_of(header, assume))
        self.labels["Binning"] = str(self._layout)
        self.branching_fraction = header.if_readable("isotope branching factor")
        note = "from the vendor's components" if norm else "none; the crystal gaps are modelled"
        self.corrections = {"Normalisation": note}
        if options.dead_time is None:
            self.corrections["DeadTime"] = "from the singles" if norm else "none"
        if norm is None:
            also = ", and dead time, whose constants it holds, is not corrected" if options.dead_time is None else ""
            warn(f"no --norm is given, so all crystals are taken to be equally efficient{also}")

    def frames(self) -> Frames:
        self._totals = self._file.totals(self.assume.first_tag_time)
        self._has_few_prompts = self._totals.prompts < _FEWEST_PROMPTS_FOR_FINE_VOXELS
        self._warn_of_slow_slices()
        clock = self._totals.clock
        last = clock.start + clock.duration
        return recorded_frames(self.path, self.asked_frames, first=clock.start, last=last, tick=1 / TICKS_PER_SECOND)

    def counts(self, frames: Frames, mu_map: MuMap | None) -> BinCounts:
        clock = self._totals.clock
        with about(self.path):
            gain = clock.share_read(frames) * recorded_share(self.path, frames, clock.pauses)
            norm = self._norm
            if norm is not None and (live := self._live_fractions(norm, frames)) is not None:
                gain, norm = gain * live.of_frames, norm.times(live.of_crystals)
        use_delays = self.options.randoms is not False and self._totals.delays > 0
        measured = Measured(self._layout, self._file.framed(frames, clock, self._layout, delays=use_delays))
        attenuation = None if mu_map is None else attenuation_of(mu_map, self.scanner.placed_field, self._layout)
        corrections = Corrections(self._layout, None, attenuation, is_normalised=False, components=norm)
        return BinCounts(frames, measured, corrections, gain=gain, crop_pixels=_CROP_PIXELS, may_use_disk=True)

    def grid(self) -> Grid:
        """Left to itself, a file with very few counts gets larger voxels."""
        if self._has_few_prompts and self.options.shape is None and self.options.voxel_size is None:
            return placed(usual_grid(self._layout, merged=2), self.scanner.to_world)
        return super().grid()

    def attenuation_image(self, path: Path, read_image: Callable[[Path], DynamicImage]) -> DynamicImage:
        return placed_in_gantry(path, read_image, self.scanner.to_world, self.assume)

    def _live_fractions(self, norm: ComponentNorm, frames: Frames) -> LiveFractions | None:
        """The dead time by the singles, unless the option `dead_time` takes their place."""
        if self.options.dead_time is not None:
            return None
        singles, clock = self._totals.singles, self._totals.clock
        if len(singles.words) and norm.dead_time_constants.any():
            return live_fractions(singles, norm.dead_time_constants, self._layout.scanner, clock, frames)
        lacking = "the normalisation's constants are 0" if len(singles.words) else "the file reports no singles"
        warn(f"there is no dead-time model, since {lacking}, so dead time is not corrected; give --dead-time TABLE")
        self.corrections["DeadTime"] = "none"
        return None

    def _warn_of_slow_slices(self) -> None:
        """The planes of whole sinograms share their weights only if the slices line up with them."""
        plane_mm = self.scanner.field_of_view.voxel_size[2]
        slice_mm = self.grid().voxel_size[2]
        half_planes = 2 * slice_mm / plane_mm
        if self._totals.prompts > _LONG_SCAN_PROMPTS and abs(half_planes - round(half_planes)) > 1e-4:
            warn(
                f"slices of {slice_mm:g} mm do not line up with the scanner's planes, which can make a scan of so many "
                f"counts over ten times slower; take a multiple of {plane_mm:g} mm"
            )


def summarise(path: Path, options: MmrOptions) -> dict[str, Any]:
    """The facts of a file, with None for those that it lacks. It is read through, to count its events."""
    assume = MmrAssumptions.of(options.assume)
    header, data = open_list_mode(path)
    addresses = layout_of(header, assume)
    file = MmrListMode(data, header, addresses)
    totals = file.totals(assume.first_tag_time)
    window = energy_window(header)
    return {
        "format": "Siemens mMR",
        "kind": "list mode",
        "bytes": data.size,
        **info_facts(*scan_facts(header)),
        "orientation": orientation_name(orientation_of(header, assume)),
        "energy_window_kev": list(window) if all(window) else None,
        "rings": addresses.scanner.n_rings,
        "crystals_per_ring": int(addresses.scanner.has_crystal.sum()),
        "words": file.n_words,
        "prompts": totals.prompts,
        "delays": totals.delays,
        "singles_reports": len(totals.singles.words),
        "start_s": totals.clock.start or None,
        "duration_s": totals.clock.duration,
        "header_duration_s": file.stated_duration or None,
    }
