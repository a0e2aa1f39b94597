"""What a list-mode file holds, for `pgdk info`, without the patient's name or numbers."""

from pathlib import Path
from typing import Any

from ..common.grids import orientation_name
from ..common.raw_data import info_facts
from .geometry import layout_of, orientation_of
from .header import energy_window, open_list_mode, scan_facts
from .list_mode import MmrListMode
from .options import MmrAssumptions, MmrOptions


def summarise(path: Path, options: MmrOptions) -> dict[str, Any]:
    """The facts of a file, with None for those that it lacks. It is read through, to count its events."""
    assume = MmrAssumptions.of(options.assume)
    header, data_path = open_list_mode(path)
    addresses = layout_of(header, assume)
    file = MmrListMode(data_path, header, addresses)
    totals = file.totals(assume.first_tag_time)
    window = energy_window(header)
    return {
        "format": "Siemens mMR",
        "kind": "list mode",
        "bytes": data_path.stat().st_size,
        **info_facts(*scan_facts(header)),
        "orientation": orientation_name(orientation_of(header, assume)),
        "energy_window_kev": list(window) if all(window) else None,
        "rings": addresses.scanner.n_rings,
        "crystals_per_ring": int(addresses.scanner.has_crystal.sum()),
        "words": file.n_words,
        "prompts": totals.prompts,
        "delays": totals.delays,
        "start_s": totals.clock.start or None,
        "duration_s": totals.clock.duration,
        "header_duration_s": file.stated_duration or None,
    }
