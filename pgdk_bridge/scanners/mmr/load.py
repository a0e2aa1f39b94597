"""From mMR list mode and options to a scan. Every small input is checked before the counts are read."""

from functools import partial
from pathlib import Path
from typing import Any

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.grid import Grid
from ...io.stored.calibration import calibration_factor
from ...io.stored.migrations import mmr_norm_names
from ...io.tables.timing import read_timing
from ...scans.scan import Scan
from ..common.attenuation import ReadImage, read_mu_map
from ..common.frame_factors import TimeCorrections
from ..common.framing import recorded_frames
from ..common.grids import chosen_grid, placed, wants_crop
from ..common.scatter import scatter_file, scatter_inputs
from ..common.sidecar import raw_data_sidecar
from ..cylindrical.corrections import Corrections
from ..cylindrical.randoms import SMOOTHED_DELAYS
from ..cylindrical.scan import CorrectionModel, Measured, block_scan
from .clock import TICKS_PER_SECOND
from .geometry import layout_of, orientation_name, orientation_of, scanner_to_world, usual_grid
from .header import HALF_LIFE_KEY, MODEL, energy_window, open_list_mode, scan_facts
from .list_mode import ListModeFile, Totals
from .mu_map import attenuation_of, placed_in_gantry
from .norm import ComponentNorm
from .options import USUAL_SPAN, Assumptions, MmrOptions

# With fewer in the whole file, the vendor's voxels show little but noise, and take eight times as long.
_FEWEST_PROMPTS_FOR_FINE_VOXELS = 1e7
_ENERGY_RESOLUTION = 0.145  # as in STIR; no header states it
_LONG_SCAN_PROMPTS = 5e7
_CROP_PIXELS = 64  # across the field of view: finer ones would find no more of a human body


class RawData:
    """List mode with its corrections. Making one checks the small files; `scan` reads the counts.

    Parameters
    ----------
    path
        The list mode or its header.
    options
        The user's options.
    read_image
        Reads an image of any format.

    Attributes
    ----------
    setup : dict
        The facts on which the scale of the image depends, as `io.calibration` compares them.
    """

    def __init__(self, path: Path, options: MmrOptions, read_image: ReadImage) -> None:
        self._options = options
        self._assume = Assumptions.of(options.assume)
        self._header, data_path = open_list_mode(path)
        header = self._header
        if scatter_file(options) is not None:
            raise InputError(
                f"{options.scatter}: scatter sinograms are read only for the Inveon; use --scatter estimate"
            )
        addresses = layout_of(header, self._assume)
        self._file = ListModeFile(data_path, header, addresses)
        self._asked_frames = None if options.frames is None else read_timing(options.frames, from_scan_start=True)
        ring_difference = addresses.ring_difference if options.ring_difference is None else options.ring_difference
        self._layout = addresses.with_span(options.span or USUAL_SPAN, min(ring_difference, addresses.ring_difference))
        self._to_world = scanner_to_world(header, self._assume)
        self._field_of_view = placed(usual_grid(addresses), self._to_world)
        self._grid = chosen_grid(usual_grid(addresses), options, self._to_world)
        self._facts = self._scan_facts()
        self._norm = None if options.norm is None else ComponentNorm(options.norm, addresses, header)
        if self._norm is None:
            warn("no --norm is given, so all crystals are taken to be equally efficient")
        read_placed = partial(placed_in_gantry, read_image, self._to_world)
        self._mu_map = read_mu_map(options, self._assume, self._field_of_view, read_placed)
        low, high = energy_window(header)
        self._scatter = scatter_inputs(
            header.path, options, self._mu_map, self._field_of_view, window=(low, high), resolution=_ENERGY_RESOLUTION
        )
        self._time_corrections = TimeCorrections(
            header.path,
            options,
            stated_half_life=header.if_readable(HALF_LIFE_KEY),
            nuclide=self._facts.get("TracerRadionuclide"),
            half_life_key=repr(HALF_LIFE_KEY),
        )
        self._notes = {
            "Normalisation": "from the vendor's components" if self._norm else "none; the crystal gaps are modelled",
            "Attenuation": self._mu_map.note if self._mu_map else "none",
            "Scatter": self._scatter.note if self._scatter else "none",
        }
        self.setup = self._setup()
        former = mmr_norm_names(self._norm.components) if self._norm else ()
        self._calibration = calibration_factor(options.calibration, self.setup, self._notes, former)

    def scan(self) -> Scan:
        """Read the counts, and put them together with the corrections."""
        file = self._file
        totals = file.totals(self._assume.first_tag_time)
        self._warn_of_slow_slices(totals)
        clock = totals.clock
        end = clock.start + clock.duration
        frames = recorded_frames(file.path, self._asked_frames, first=clock.start, last=end, tick=1 / TICKS_PER_SECOND)
        with about(file.path):
            share_read = clock.share_read(frames)
        frame_factors = self._time_corrections.frame_factors(frames) * share_read / (self._calibration or 1)
        use_delays = self._options.randoms is not False and totals.delays > 0
        if not use_delays and self._options.randoms is not False:
            warn(f"{file.path}: the file holds no delays, so randoms are not corrected")
        measured = Measured(self._layout, file.framed(frames, clock, self._layout, delays=use_delays))
        attenuation = None
        if self._mu_map is not None:
            attenuation = attenuation_of(self._mu_map, self._field_of_view, self._layout, measured.scratch)
        corrections = Corrections(self._layout, None, attenuation, is_normalised=False, components=self._norm)
        with about(file.path):
            crop = wants_crop(self._options)
            grid = measured.fitted_grid(self._grid_for(totals), self._field_of_view, crop=crop, pixels=_CROP_PIXELS)
            model = CorrectionModel(frames, grid, frame_factors, corrections, None)
            scan = block_scan(measured, model, self._scatter, may_use_disk=True)
        scan.units = "Bq/mL" if self._calibration else None
        scan.mu_map = self._mu_map
        notes = self._notes | {"Randoms": SMOOTHED_DELAYS if use_delays else "none"}
        scan.sidecar = raw_data_sidecar(self._facts, notes, self._time_corrections, self._calibration)
        return scan

    def _grid_for(self, totals: Totals) -> Grid:
        """The grid that the options ask for. Left to itself, a file with very few counts gets larger voxels."""
        is_chosen = self._options.shape is not None or self._options.voxel_size is not None
        if is_chosen or totals.prompts >= _FEWEST_PROMPTS_FOR_FINE_VOXELS:
            return self._grid
        return placed(usual_grid(self._layout, merged=2), self._to_world)

    def _warn_of_slow_slices(self, totals: Totals) -> None:
        """The planes of whole sinograms share their weights only if the slices line up with them."""
        plane_mm = self._field_of_view.voxel_size[2]
        slice_mm = self._grid.voxel_size[2]
        half_planes = 2 * slice_mm / plane_mm
        if totals.prompts > _LONG_SCAN_PROMPTS and abs(half_planes - round(half_planes)) > 1e-4:
            warn(
                f"slices of {slice_mm:g} mm do not line up with the scanner's planes, which can make a scan of so many "
                f"counts over ten times slower; take a multiple of {plane_mm:g} mm"
            )

    def _scan_facts(self) -> dict[str, Any]:
        facts = scan_facts(self._header)
        facts["SubjectOrientation"] = orientation_name(orientation_of(self._header, self._assume))
        facts["Binning"] = str(self._layout)
        if changed := self._assume.changed():
            facts["Assumptions"] = changed
        return facts

    def _setup(self) -> dict[str, Any]:
        scanner = self._layout.scanner
        branching_fraction = self._assume.branching_fraction or self._header.if_readable("isotope branching factor")
        return {
            "scanner": f"{MODEL}, {scanner.n_rings} rings of {scanner.has_crystal.sum()} crystals",
            "normalisation": f"sha256 {self._norm.digest[:16]}" if self._norm else "none",
            "energy_window": energy_window(self._header),
            "radionuclide": self._facts.get("TracerRadionuclide"),
            "branching_fraction": branching_fraction if 0 < (branching_fraction or 0) <= 1 else None,
        }
