"""The members of a reader of list mode, made from one function that reads its file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..io.options import RawDataOptions
from ..scanners.common.assembly import assemble_scan
from ..scanners.common.raw_data import info_facts
from ..scanners.pairs.list_mode import ListMode, ListModeData
from ..scans.scan import Scan
from .anatomy import load_anatomy


def list_mode_reader(name: str, read: Callable[[Path, Any], ListMode]) -> tuple[Callable[[Path, Any], Any], ...]:
    """Give a scanner its frames, crop, calibration and corrections for decay, randoms, attenuation and scatter.

    Parameters
    ----------
    name
        What `pgdk info` calls the format.
    read
        `read(path, options)` gives the file's `ListMode`. The reader's `Options` are or extend `RawDataOptions`.

    Returns
    -------
    load, describe, load_for_calibration
        The reader's members of these names.
    """

    def load_for_calibration(path: Path, options: RawDataOptions) -> tuple[Scan, dict[str, Any]]:
        return assemble_scan(ListModeData(path, options, read(path, options)), load_anatomy)

    def describe(path: Path, options: RawDataOptions) -> dict[str, Any]:
        given = read(path, options)
        counts = sum((np.bincount(block.is_prompt, minlength=2) for block in given.events), np.zeros(2, int))
        return {
            "format": name,
            "kind": "list mode",
            **info_facts(given.acquisition, {}),
            "crystals": np.size(given.crystals) // 3,
            "prompts": int(counts[1]),
            "delays": int(counts[0]),
            "duration_s": float(given.duration),
        }

    return lambda path, options: load_for_calibration(path, options)[0], describe, load_for_calibration
