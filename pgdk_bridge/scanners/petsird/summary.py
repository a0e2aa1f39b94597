"""What a file holds, for `pgdk info`, without the patient's name or ID."""

from functools import partial
from pathlib import Path
from typing import Any

from ...core.files import about
from ..common.raw_data import info_facts
from ..pairs.tof import FWHM_PER_SIGMA, TofBins
from .detectors import Detectors, tof_of_types
from .efficiencies import StoredEfficiencies
from .facts import scan_facts
from .file import PetsirdFile
from .survey import survey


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
