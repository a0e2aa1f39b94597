"""The crystals of a scanner, numbered through all module types, and where they are."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, warn
from .tables import entry, lengths, rising_edges
from .values import check_fits_memory

MOST_CRYSTALS = 1 << 24
_MOST_TYPES = 32
_BYTES_PER_BIN = 100
_SMALLEST_MM = 1e-2  # of a TOF bin or its resolution
_LARGEST_MM = 1e5


@dataclass(frozen=True)
class ModuleType:
    """Modules that are alike. A detection bin is energy + n_energies x (crystal + crystals_per_module x module)."""

    n_modules: int
    crystals_per_module: int
    n_energies: int
    first_module: int  # where this type begins in the numbering through all types
    first_crystal: int
    first_bin: int
    energy_edges: np.ndarray | None  # in keV
    energy_resolution: float | None  # the FWHM at 511 keV as a fraction of that

    @property
    def n_crystals(self) -> int:
        return self.n_modules * self.crystals_per_module

    @property
    def bins_per_module(self) -> int:
        return self.crystals_per_module * self.n_energies

    @property
    def n_bins(self) -> int:
        return self.n_crystals * self.n_energies

    @property
    def modules(self) -> slice:
        return slice(self.first_module, self.first_module + self.n_modules)

    @property
    def crystals(self) -> slice:
        return slice(self.first_crystal, self.first_crystal + self.n_crystals)

    @property
    def bins(self) -> slice:
        return slice(self.first_bin, self.first_bin + self.n_bins)


class Detectors:
    """The numbering of the modules, crystals and detection bins in the header's record `scanner`, type by type.

    `type_of` and `module_of` have shape (n_crystals,), and `crystal_of` (n_bins,). `centres` holds the middle of each
    crystal, in mm in the gantry's coordinates, as (n_crystals, 3), and `boxes` each type's geometry.
    """

    def __init__(self, scanner: dict[str, Any]) -> None:
        replicated = scanner["scannerGeometry"]["replicatedModules"]
        if not 0 < len(replicated) <= _MOST_TYPES:
            raise InputError(f"its scanner has {len(replicated)} types of module, but 1 to {_MOST_TYPES} can be read")
        self.types: list[ModuleType] = []
        self.n_modules = self.n_crystals = self.n_bins = 0
        for number, modules in enumerate(replicated):
            self._add_type(scanner, number, modules)
        if not 1 < self.n_crystals <= MOST_CRYSTALS:
            raise InputError(f"its scanner has {self.n_crystals} crystal(s), but 2 to {MOST_CRYSTALS} can be read")
        most_energies = max(each.n_energies for each in self.types)
        check_fits_memory(_BYTES_PER_BIN * self.n_crystals * most_energies, "the table of its detection bins")
        self.boxes = [Boxes.of(modules) for modules in replicated]
        self.centres = np.concatenate([each.centres() for each in self.boxes])
        self.type_of = np.repeat(np.arange(len(self.types)), [each.n_crystals for each in self.types])
        crystals_in = np.repeat([each.crystals_per_module for each in self.types], [t.n_modules for t in self.types])
        self.module_of = np.repeat(np.arange(self.n_modules), crystals_in)
        self.crystal_of = np.repeat(np.arange(self.n_crystals), self.per_crystal("n_energies"))

    def per_crystal(self, attribute: str) -> np.ndarray:
        """An attribute of each crystal's `ModuleType`."""
        return np.array([getattr(each, attribute) for each in self.types])[self.type_of]

    def moved(self, of_types: np.ndarray) -> np.ndarray:
        """The `centres` after a rigid 4 x 4 matrix for each module type."""
        parts = zip(self.types, of_types, strict=True)
        return np.concatenate([self.centres[each.crystals] @ move[:3, :3].T + move[:3, 3] for each, move in parts])

    def _add_type(self, scanner: dict[str, Any], number: int, modules: dict[str, Any]) -> None:
        edges = _energy_edges(entry(scanner["eventEnergyBinEdges"], number))
        resolution = entry(scanner["energyResolutionAt511"], number)
        added = ModuleType(
            n_modules=len(modules["transforms"]),
            crystals_per_module=len(modules["object"]["detectingElements"]["transforms"]),
            n_energies=1 if edges is None else len(edges) - 1,
            first_module=self.n_modules,
            first_crystal=self.n_crystals,
            first_bin=self.n_bins,
            energy_edges=edges,
            energy_resolution=round(float(resolution), 6) if resolution is not None and 0 < resolution < 10 else None,
        )
        if added.n_crystals == 0:
            raise InputError(f"module type {number} of its scanner has no modules, or no detecting elements")
        self.types.append(added)
        self.n_modules += added.n_modules
        self.n_crystals += added.n_crystals
        self.n_bins += added.n_bins


def tof_of_types(scanner: dict[str, Any], fwhm: float | None, a: int, b: int) -> tuple[np.ndarray | None, float]:
    """The TOF edges of two module types, or None, and `fwhm` or else their own, in mm. The tables are symmetric."""
    for index in ((a, b), (b, a)):
        stored = entry(scanner["tofBinEdges"], *index)
        if stored is None or len(stored["edges"]) < 2:
            continue
        if len(stored["edges"]) == 2:  # one bin is only the coincidence window
            break
        edges = rising_edges("tofBinEdges", stored)
        assert edges is not None
        if np.diff(edges).min() < _SMALLEST_MM or np.abs(edges).max() > _LARGEST_MM:
            raise InputError(f"tofBinEdges must be in mm, but run from {edges[0]:g} to {edges[-1]:g}")
        resolution = fwhm or entry(scanner["tofResolution"], *index) or 0.0
        if _SMALLEST_MM < resolution < _LARGEST_MM:
            return edges, float(resolution)
        warn(
            f"the file has TOF bins but a tofResolution of {resolution:g} mm, so their time of flight is not used; "
            "give the resolution with --assume tof_fwhm=MM"
        )
        break
    return None, 0.0


def _energy_edges(record: Any) -> np.ndarray | None:
    """The edges in keV, or None for one bin of an unknown window, which writers give edges such as -1, -1 or 0, 0."""
    if record is not None and len(record["edges"]) == 2:
        low, high = record["edges"]
        if not (low >= 0 and high > 0):
            return None
    return rising_edges("eventEnergyBinEdges", record)


class Boxes(NamedTuple):
    """The crystals of one module type, in mm: a box, its place in a module, and each module's place."""

    corners: np.ndarray  # (8, 3)
    in_module: np.ndarray  # (crystals per module, 3, 4)
    of_modules: np.ndarray  # (n_modules, 3, 4)

    @classmethod
    def of(cls, modules: dict[str, Any]) -> "Boxes":
        """From an entry of the header's `replicatedModules`."""
        elements = modules["object"]["detectingElements"]
        return cls(
            lengths("the corners of a crystal", _field(elements["object"]["shape"]["corners"], "c")),
            lengths("the transform of a crystal", _field(elements["transforms"], "matrix")),
            lengths("the transform of a module", _field(modules["transforms"], "matrix")),
        )

    def centres(self) -> np.ndarray:
        """The mean of the corners, moved by each crystal's transform and then by each module's, as (n_crystals, 3)."""
        in_module = self.in_module @ [*self.corners.mean(0), 1]
        centres = np.einsum("mij,cj->mci", self.of_modules[..., :3], in_module) + self.of_modules[:, None, :, 3]
        return centres.reshape(-1, 3)


def _field(records: Any, name: str) -> np.ndarray:
    """One field of several records, which come as one array if they hold nothing but real numbers."""
    return records[name] if isinstance(records, np.ndarray) else np.array([record[name] for record in records])
