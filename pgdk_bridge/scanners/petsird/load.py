"""A PETSIRD file as raw data, with its own efficiencies and dead time, and its facts for `pgdk info`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import Frames
from ...corrections.mu_map import MuMap
from ...io.image import DynamicImage
from ...io.stored.identity import content_hash
from ...io.stored.migrations import petsird_norm_names
from ..common.framing import recorded_frames, recorded_share
from ..common.gantry_images import placed_in_gantry
from ..common.grids import scanner_to_world
from ..common.raw_data import RawData, Scanner, info_facts
from ..common.resolution import resolution_of_crystals
from ..pairs.counts import PairCounts
from ..pairs.field import scanner_name, to_ring_axes, toward_axis, usual_grid
from ..pairs.lors import CrystalPairs
from ..pairs.tof import FWHM_PER_SIGMA, TofBins, no_tof
from .dead_time import AliveFractions
from .detectors import Detectors, tof_of_types
from .efficiencies import StoredEfficiencies
from .events import framed_events
from .facts import scan_facts
from .file import PetsirdFile
from .layout import BED, DEAD_TIME, GANTRY
from .movement import position_of
from .options import PetsirdAssumptions, PetsirdOptions
from .stir import STIR_AXES, stir_geometry
from .survey import survey
from .tables import rigid_matrix

_TICK = 1e-3  # s


class PetsirdData(RawData):
    """Making one reads the file through, since its blocks tell where the bed and the gantry stood in the frames."""

    assume: PetsirdAssumptions

    def __init__(self, path: Path, options: PetsirdOptions) -> None:
        self.path = path
        self.options = options
        self.assume = assume = PetsirdAssumptions.of(options.assume)
        self._file = PetsirdFile(path)
        header = self._file.header["scanner"]
        with about(path):
            self._detectors = detectors = Detectors(header)
            efficiencies = StoredEfficiencies(detectors, header["detectionEfficiencies"], options.energy_range)
            of_types = no_tof if options.tof is False else partial(tof_of_types, header, assume.tof_fwhm)
            tof = TofBins(len(detectors.types), of_types, is_reversed=assume.tof_reversed).usable(options.tof)
            self._survey = found = survey(self._file)
            if not found.prompts:
                raise InputError("no whole time block holds a prompt; singles and triples cannot be reconstructed")
            self._frames = recorded_frames(path, self.asked_frames, first=found.first, last=found.last, tick=_TICK)
            self._stir = stir_geometry(self._file.header, detectors, assume.from_stir)
            axes = assume.axes or (STIR_AXES if self._stir else "RAS")
            self._axes = scanner_to_world(axes.upper(), assume.flip)
            centres, to_world = self._placed_crystals()
            name = scanner_name(centres, detectors.n_modules)
            if self._stir:
                centres = toward_axis(centres, -self._stir.depth_beyond_centre)
            field_of_view = usual_grid(centres)
            self._efficiencies = efficiencies
            self._pairs = CrystalPairs(centres, efficiencies, tof)
            self._dead_time = self._alive_fractions()
        # Module types that differ in energy are given their widest window and their mean resolution.
        resolutions = [each.energy_resolution for each in detectors.types if each.energy_resolution]
        factor = efficiencies.calibration_factor
        self.scanner = Scanner(
            name=name,
            normalisation=f"sha256 {content_hash(efficiencies.as_read)[:16]}, factor {factor:.6g}",
            former_names=petsird_norm_names(efficiencies.as_read, factor),
            field_of_view=field_of_view,
            to_world=to_world,
            energy_window=efficiencies.energy_window or (None, None),
            energy_resolution=float(np.mean(resolutions)) if resolutions else None,
            resolution=resolution_of_crystals(centres),
        )
        self.acquisition, self.labels = scan_facts(self._file, found)
        self.labels["TimeOfFlight"] = bool(tof.windows)
        if efficiencies.energy_window:
            self.labels["EnergyWindow"] = list(efficiencies.energy_window)
        if assume.axes is None:
            taken = "taken as head first, supine, as in STIR" if self._stir else "the axes are the file's own"
            self.labels["SubjectOrientation"] = f"not stated; {taken}"
        self.corrections = {}
        if efficiencies.parts:
            self.corrections["Normalisation"] = f"the file's efficiencies of {' and '.join(efficiencies.parts)}"
        else:
            warn(f"{path}: the file holds no efficiencies, so all pairs of crystals are taken as equally efficient")
        if options.dead_time is None:
            self.corrections["DeadTime"] = "none" if self._dead_time is None else "from the file's alive fractions"

    def frames(self) -> Frames:
        return self._frames

    def counts(self, frames: Frames, mu_map: MuMap | None) -> PairCounts:
        events = framed_events(self._file, frames, self._efficiencies, self._pairs.tof, self._dead_time)
        use_delays = self.options.randoms is not False
        scale = self._efficiencies.calibration_factor * recorded_share(self.path, frames, self._survey.pauses)
        with about(self.path):
            return PairCounts(self.path, frames, self._pairs, events, use_delays=use_delays, scale=scale)

    def attenuation_image(self, path: Path, read_image: Callable[[Path], DynamicImage]) -> DynamicImage:
        if not self._stir:
            return read_image(path)
        gantry_to_world = self._axes @ np.linalg.inv(scanner_to_world(STIR_AXES)) @ scanner_to_world()
        return placed_in_gantry(path, read_image, gantry_to_world, self.assume)

    def _placed_crystals(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the LORs in the grid's axes, and the matrix from those axes to NIfTI's."""
        file, assume = self._file, self.assume
        gantry = position_of(GANTRY, file, self._survey, self._frames, len(self._detectors.types))
        in_gantry = self._detectors.moved(gantry)
        (bed,) = position_of(BED, file, self._survey, self._frames)
        to_reference = np.eye(4)
        if assume.alignment:
            alignment = rigid_matrix("gantryAlignment", file.header["scanner"].get("gantryAlignment"))
            to_reference = alignment @ np.linalg.inv(bed)
        if self._stir:
            to_reference = to_reference @ self._stir.centring
        to_ring = to_ring_axes(in_gantry)
        centres = toward_axis(in_gantry @ to_ring[:3, :3].T + to_ring[:3, 3], assume.depth_shift)
        to_world = self._axes @ to_reference @ np.linalg.inv(to_ring)
        return centres.astype(np.float32), to_world

    def _alive_fractions(self) -> AliveFractions | None:
        """The file's dead time, unless the user's table takes its place."""
        if not self.assume.alive_fractions or self.options.dead_time is not None:
            return None
        if not len(places := self._survey.places[DEAD_TIME]):
            warn(f"{self.path}: the file has no {DEAD_TIME}, so dead time is not corrected; give --dead-time TABLE")
            return None
        alive = AliveFractions(self._file, self._detectors, places)
        self._efficiencies.switch_off(*alive.ever_dead(self._frames))
        return alive


def summarise(path: Path) -> dict[str, Any]:
    """The facts of a file, with None for those that it lacks. The whole file is read, to count its events."""
    file = PetsirdFile(path)
    scanner = file.header["scanner"]
    with about(path):
        detectors = Detectors(scanner)
        efficiencies = StoredEfficiencies(detectors, scanner["detectionEfficiencies"])
        tof = TofBins(len(detectors.types), partial(tof_of_types, scanner, None))
    found = survey(file)
    resolutions = {round(window.sigma * FWHM_PER_SIGMA, 3) for window in tof.windows.values()}
    return {
        "format": "PETSIRD",
        "kind": "list mode",
        "bytes": file.size,
        **info_facts(*scan_facts(file, found)),
        "module_types": len(detectors.types),
        "modules": detectors.n_modules,
        "crystals": detectors.n_crystals,
        "energy_bins": max(each.n_energies for each in detectors.types),
        "energy_window_kev": efficiencies.energy_window and list(efficiencies.energy_window),
        "tof_bins": int(tof.count.max()),
        "tof_fwhm_mm": sorted(resolutions) or None,
        "efficiencies": efficiencies.parts,
        "time_blocks": [f"{count} {name:.60}" for name, count in found.n_blocks.items()],
        "prompts": found.prompts,
        "delays": found.delays,
        "start_s": found.first,
        "duration_s": round(found.last - found.first, 3),
    }
