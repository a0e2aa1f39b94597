"""The study's images on disk: one small file per method and realisation, so that a run can go on after a break."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.files import read_npz, write_npz
from ..core.fingerprint import fingerprint
from ..core.version import VERSION
from .plan import Plan

FORMAT_VERSION = 2


class Parts:
    """The stored images of a plan. A part is one method's images of one noise realisation at one count level.

    Each plan has a folder of its own, so results of other settings or releases are neither used nor lost.

    A part holds `final` (x, y, scored frames) and `path` (stops, x, y, followed frames). Those of a kernel add the
    processor `seconds` that its builder took, and its `attention` maps with their `attention_facts`. Those of OSEM
    and the default add the whole `series` (x, y, frames).

    The scans with small changes have parts of their own in the same folder, which `changed` selects.
    """

    def __init__(self, study_folder: Path, plan: Plan, *, changed: bool = False) -> None:
        # The numbers of realisations are left out, so that a larger study reuses the parts of a smaller one.
        settings = {name: value for name, value in asdict(plan).items() if "realisations" not in name}
        identity = fingerprint(settings | {"version": VERSION, "format": FORMAT_VERSION}, [])
        self.folder = study_folder / f"parts-{identity[:8]}"
        self.changed = changed

    def has(self, counts: int, index: int, name: str) -> bool:
        """Whether the part is stored. A damaged part counts as missing."""
        try:
            return "path" in self.read(counts, index, name)
        except InputError:
            return False

    def write(self, counts: int, index: int, name: str, arrays: dict[str, Any]) -> None:
        arrays = arrays | {"format_version": FORMAT_VERSION}
        write_npz(self._path(counts, index, name), arrays, overwrite=True, compress=True)

    def read(self, counts: int, index: int, name: str) -> dict[str, np.ndarray]:
        return read_npz(self._path(counts, index, name), newest_version=FORMAT_VERSION)

    def stacked(self, counts: int, realisations: int, name: str) -> dict[str, np.ndarray]:
        """A method's parts joined, so that each array has a first axis of realisations."""
        parts = [self.read(counts, index, name) for index in range(realisations)]
        return {key: np.stack([part[key] for part in parts]) for key in parts[0]}

    def _path(self, counts: int, index: int, name: str) -> Path:
        scan = f"{counts // 10**6}M-{index}"
        if self.changed:
            scan += "-changed"
        return self.folder / f"{scan}-{name.replace(' ', '-')}.npz"
