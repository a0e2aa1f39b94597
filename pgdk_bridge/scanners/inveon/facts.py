"""What a header says about the scan.

Only the keys named here ever reach an output, which is what keeps the names of people and animals out of it.
"""

import re
from datetime import datetime
from typing import Any

from ...core.acquisition import Acquisition
from ...core.clock import Moment
from ...core.errors import warn
from ...core.frames import Frames
from ...io.images.scanner_images import stated
from ..common.grids import orientation_name
from .geometry import MODELS, orientation_of
from .header import Header
from .options import Assumptions

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(r"\w+\s+(\w{3})\s+([0-9]{1,2})\s+([0-9]{1,2}):([0-9]{2}):([0-9]{2})\s+([0-9]{4})")
_BQ_PER_DOSE_UNIT = {1: 37e6, 2: 1e6}
_GATED = 4
_OTHER_MODES = {1: "blank", 5: "moving bed"} | dict.fromkeys(range(6, 9), "transmission")
_OTHER_MODES |= dict.fromkeys(range(9, 18), "CT or SPECT")
CORRECTION_KEYS = {
    "Normalisation": "normalization_applied",
    "Attenuation": "attenuation_applied",
    "Scatter": "scatter_correction",
    "DeadTime": "deadtime_correction_applied",
    "Decay": "decay_correction_applied",
}


def scan_facts(header: Header, assume: Assumptions, frames: Frames | None = None) -> tuple[Acquisition, dict[str, Any]]:
    """The facts, with time zero at the start of the scan, and the sidecar's other keys."""
    acquisition = Acquisition(frames=frames, scan_start=0).resolve(
        header.path,
        nuclide=header.text("isotope", ""),
        half_life=header.if_readable("isotope_half_life"),
        dose=header.if_readable("dose") * _BQ_PER_DOSE_UNIT.get(int(header.if_readable("dose_units")), 0),
        started=Moment.of(_date(header, "scan_time")),
        injected=Moment.of(_date(header, "injection_time")),
    )
    labels = {
        "Manufacturer": "Siemens" if header.model in MODELS else None,
        "ManufacturersModelName": MODELS.get(header.model),
        "TracerName": header.text("injected_compound", ""),
        "SubjectOrientation": orientation_name(orientation_of(header, assume)),
    }
    return acquisition, stated(labels) | assume.sidecar()


def corrections_in_data(header: Header) -> dict[str, bool]:
    """Which corrections the scanner's software has applied to this file."""
    return {name: header.whole(key, 0) != 0 for name, key in CORRECTION_KEYS.items()}


def check_fixed_bed_emission(header: Header) -> None:
    """Refuse what is no emission scan at one bed position, and warn of gates."""
    mode = header.whole("acquisition_mode", 0)
    beds = header.if_readable("number_of_bed_positions")
    if mode in _OTHER_MODES:
        raise header.error(f"acquisition_mode is {mode} ({_OTHER_MODES[mode]}), but an emission scan at rest is needed")
    if beds > 1:
        raise header.error(f"number_of_bed_positions is {beds:g}, but only one bed position can be reconstructed")
    if mode == _GATED:
        warn(f"{header.path}: this scan is gated, and is reconstructed without its gates")


def _date(header: Header, key: str) -> datetime | None:
    """A time such as "Mon Jan 5 09:30:00 2015", read without the locale, or None."""
    found = _DATE.fullmatch(header.text(key, ""))
    if not found or found[1].lower() not in _MONTHS:
        return None
    day, hour, minute, second, year = map(int, found.groups()[1:])
    try:
        return datetime(year, _MONTHS.index(found[1].lower()) + 1, day, hour, minute, second)
    except ValueError:
        return None
