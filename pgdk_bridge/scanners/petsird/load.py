"""From a PETSIRD file and options to a scan. Every small input is checked before the events are sorted."""

from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.grid import Grid
from ...corrections.scatter.coincidences import ScatterInputs
from ...io.stored.calibration import calibration_factor
from ...io.stored.identity import content_hash
from ...io.stored.migrations import petsird_norm_names
from ...io.tables.timing import read_timing
from ...operators.providers import best_provider
from ..common.attenuation import ReadImage, read_mu_map
from ..common.frame_factors import TimeCorrections
from ..common.framing import recorded_frames
from ..common.grids import chosen_grid, placed, scanner_to_world, wants_crop
from ..common.scatter import scatter_file, scatter_inputs
from ..common.sidecar import raw_data_sidecar
from .counts import Counts
from .dead_time import AliveFractions
from .detectors import Detectors
from .efficiencies import Efficiencies
from .facts import scan_facts
from .field import Activity, to_ring_axes, toward_axis, usual_grid
from .file import PetsirdFile
from .layout import DEAD_TIME
from .lors import Lors
from .movement import bed_position, gantry_positions
from .options import Assumptions, PetsirdOptions
from .scan import PetsirdScan
from .scatter import EstimatedScatter
from .survey import survey
from .tables import rigid_matrix
from .tof import TofBins

_TICK = 1e-3  # s


class RawData:
    """A PETSIRD file with its corrections. Making one counts the events and checks all else; `scan` sorts them.

    Parameters
    ----------
    path, options
        The file and the user's options.
    read_image
        Reads a CT image or a mu map of any format.

    Attributes
    ----------
    setup : dict
        The facts on which the scale of the image depends.
    """

    def __init__(self, path: Path, options: PetsirdOptions, read_image: ReadImage) -> None:
        if scatter_file(options) is not None:
            raise InputError(
                f"{path}: PETSIRD has no sinograms, so scatter cannot be given as a file; use --scatter estimate"
            )
        self._options = options
        self._assume = Assumptions.of(options.assume)
        asked_frames = None if options.frames is None else read_timing(options.frames, from_scan_start=True)
        self._file = PetsirdFile(path)
        self._facts = scan_facts(self._file.header)
        scanner = self._file.header["scanner"]
        with about(path):
            self._detectors = Detectors(scanner)
            self._efficiencies = Efficiencies(self._detectors, scanner["detectionEfficiencies"], options.energy_range)
            self._tof = self._tof_bins()
            self._survey = survey(self._file)
            if not self._survey.prompts:
                raise InputError("no whole time block holds a prompt; singles and triples cannot be reconstructed")
            first, last = self._survey.first, self._survey.last
            self._frames = recorded_frames(path, asked_frames, first=first, last=last, tick=_TICK)
            self._centres, to_world = self._placed_crystals()
            usual = usual_grid(self._centres)
            self._alive = self._alive_fractions()
        self._field = placed(usual, to_world)
        self._grid = chosen_grid(usual, options, to_world)
        self._mu_map = read_mu_map(options, self._assume, self._field, read_image)
        self._scatter = self._scatter_inputs()
        self._time_corrections = self._decay_and_dead_time()
        parts = " and ".join(self._efficiencies.parts)
        self._notes = {
            "Normalisation": f"the file's efficiencies of {parts}" if parts else "none",
            "Attenuation": self._mu_map.note if self._mu_map else "none",
            "Scatter": self._scatter.note if self._scatter else "none",
        }
        if not parts:
            warn(f"{path}: the file holds no efficiencies, so all pairs of crystals are taken as equally efficient")
        self.setup = self._setup()
        former = petsird_norm_names(self._efficiencies.as_read, self._efficiencies.calibration_factor)
        self._calibration = calibration_factor(options.calibration, self.setup, self._notes, former)

    def scan(self) -> PetsirdScan:
        """Sort the events into frames, and put them together with the corrections."""
        path = self._file.path
        use_delays = self._options.randoms is not False and self._survey.delays > 0
        with about(path):
            counts = Counts(self._file, self._frames, self._efficiencies, self._tof, self._alive, use_delays=use_delays)
            if counts.randoms is None and self._options.randoms is not False:
                warn(f"{path}: these frames hold no delays, so randoms are not corrected")
            lors = Lors(self._centres, self._efficiencies, self._tof, self._fitted_grid(counts), self._mu_map)
            frame_factors = self._time_corrections.frame_factors(self._frames, counts.live_share)
            scale = self._efficiencies.calibration_factor / (self._calibration or 1)
            estimated = None
            if self._scatter is not None:
                estimated = EstimatedScatter(counts, lors, self._frames, frame_factors * scale, self._scatter)
            scan = PetsirdScan(counts, lors, self._frames, frame_factors * scale, estimated)
            if not scan.frame_counts.any():
                raise InputError("no count falls in these frames on a line through the image")
        scan.units = "Bq/mL" if self._calibration else None
        scan.sidecar = self._sidecar("none" if counts.randoms is None else "from the delays, smoothed")
        return scan

    def _scatter_inputs(self) -> ScatterInputs | None:
        """Module types that differ in energy are given their widest window and their mean resolution."""
        resolutions = [each.energy_resolution for each in self._detectors.types if each.energy_resolution]
        return scatter_inputs(
            self._file.path,
            self._options,
            self._mu_map,
            self._field,
            window=self._efficiencies.energy_window or (None, None),
            resolution=float(np.mean(resolutions)) if resolutions else None,
        )

    def _tof_bins(self) -> TofBins:
        scanner = self._file.header["scanner"]
        n_types = len(self._detectors.types)
        asked = self._options.tof
        assume = self._assume
        tof = TofBins(
            scanner, n_types, is_used=asked is not False, is_reversed=assume.tof_reversed, fwhm=assume.tof_fwhm
        )
        if asked and not tof.windows:
            raise InputError("it has no time of flight; leave out --tof")
        if tof.windows and best_provider().name == "portable":
            lack = "the portable fallback has no time of flight; run `pgdk setup` to get libparallelproj"
            if asked:
                raise InputError(lack)
            warn(f"the file's time of flight is not used, because {lack}")
            return TofBins(scanner, n_types, is_used=False)
        return tof

    def _placed_crystals(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the LORs in the grid's axes, and the matrix from those axes to NIfTI's."""
        file, assume = self._file, self._assume
        in_gantry = self._detectors.moved(
            gantry_positions(file, self._survey, self._frames, len(self._detectors.types))
        )
        bed = bed_position(file, self._survey, self._frames)
        to_reference = np.eye(4)
        if assume.alignment:
            alignment = rigid_matrix("gantryAlignment", file.header["scanner"].get("gantryAlignment"))
            to_reference = alignment @ np.linalg.inv(bed)
        to_ring = to_ring_axes(in_gantry)
        centres = toward_axis(in_gantry @ to_ring[:3, :3].T + to_ring[:3, 3], assume.depth_shift)
        to_world = scanner_to_world(assume.axes, assume.flip) @ to_reference @ np.linalg.inv(to_ring)
        return centres.astype(np.float32), to_world

    def _alive_fractions(self) -> AliveFractions | None:
        """The file's dead time, unless the user's table takes its place."""
        places = self._survey.places[DEAD_TIME]
        if not len(places) or not self._assume.alive_fractions or self._options.dead_time is not None:
            return None
        alive = AliveFractions(self._file, self._detectors, places)
        self._efficiencies.switch_off(*alive.always_dead(self._frames))
        return alive

    def _decay_and_dead_time(self) -> TimeCorrections:
        path = self._file.path
        if self._alive is None and self._assume.alive_fractions and self._options.dead_time is None:
            warn(f"{path}: the file has no {DEAD_TIME}, so dead time is not corrected; give --dead-time TABLE")
        return TimeCorrections(
            path,
            self._options,
            stated_half_life=None,
            nuclide=self._facts.get("TracerRadionuclide"),
            dead_time_note="none" if self._alive is None else "from the file's alive fractions",
            half_life_key="the half-life of its radionuclide",
        )

    def _setup(self) -> dict[str, Any]:
        efficiencies = self._efficiencies
        digest = content_hash(efficiencies.as_read)
        size = " x ".join(f"{mm:.0f}" for mm in np.ptp(self._centres, axis=0))
        return {
            "scanner": f"{self._detectors.n_crystals} crystals in {self._detectors.n_modules} modules, {size} mm",
            "normalisation": f"sha256 {digest[:16]}, factor {efficiencies.calibration_factor:.6g}",
            "energy_window": list(efficiencies.energy_window or (None, None)),
            "radionuclide": self._facts.get("TracerRadionuclide"),
            "branching_fraction": self._assume.branching_fraction,
        }

    def _fitted_grid(self, counts: Counts) -> Grid:
        """The chosen grid, cropped to the activity unless the options say otherwise."""
        if self._options.shape is None and not wants_crop(self._options):
            return self._grid
        activity = Activity(self._centres, self._efficiencies, counts, self._field)
        activity.warn_if_outside(self._grid)
        return activity.cropped(self._grid) if wants_crop(self._options) else self._grid

    def _sidecar(self, randoms_note: str) -> dict[str, Any]:
        facts = self._facts | {"TimeOfFlight": bool(self._tof.windows)}
        if self._efficiencies.energy_window:
            facts["EnergyWindow"] = list(self._efficiencies.energy_window)
        changed = self._assume.changed()
        if "axes" not in self._assume.model_fields_set:
            facts["SubjectOrientation"] = "not stated; the axes are the file's own"
        if changed:
            facts["Assumptions"] = changed
        notes = self._notes | {"Randoms": randoms_note}
        return raw_data_sidecar(facts, notes, self._time_corrections, self._calibration)
