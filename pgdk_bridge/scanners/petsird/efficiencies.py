"""The detection efficiency of every pair of crystals: that of each of the two, times a table of their modules."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.errors import InputError
from ..pairs.efficiencies import Efficiencies
from .detectors import Detectors, ModuleType
from .tables import checked_values, entry, module_matrix
from .values import check_fits_memory

# The first two tables are single values, which stand for all pairs of bins.
_NEVER = 0
_ALWAYS = 1
_EDGE_SLACK_KEV = 0.5


class StoredEfficiencies(Efficiencies):
    """The header's record `detectionEfficiencies`, without its calibration factor. Parts that it leaves empty are 1.

    Energy bins that reach beyond `energy_range`, in keV, get the efficiency 0.

    Attributes
    ----------
    calibration_factor : float
        The header's, or 1 if it is left at 0.
    parts : list of str
        What the header gives, in words.
    energy_window : tuple of float or None
        The lowest and the highest keV of the energy bins in use.
    is_in_range : ndarray of shape (n_bins,)
        Which detection bins lie within `energy_range`.
    as_read : list
        The `contents` before anything is switched off. Stored calibrations hold their hash.
    """

    def __init__(
        self, detectors: Detectors, stored: dict[str, Any], energy_range: tuple[float, float] | None = None
    ) -> None:
        self.detectors = detectors
        self.parts: list[str] = []
        self.calibration_factor = _calibration_factor(stored.get("calibrationFactor", 0.0))
        self._of_bins = self._bin_efficiencies(stored.get("detectionBinEfficiencies"))
        self.is_in_range = np.ones(detectors.n_bins, bool)
        self.energy_window = self._keep_energies(energy_range)
        self._table_of: np.ndarray | None = None  # for a later and an earlier module
        self._read_tables(stored.get("modulePairSGIDLUT"), stored.get("modulePairEfficienciesVectors"))
        self._n_energies = detectors.per_crystal("n_energies")
        self._first_bin = np.cumsum(self._n_energies) - self._n_energies
        self._bins_in_module = detectors.per_crystal("bins_per_module")
        self._first_place = (self._first_bin - detectors.per_crystal("first_bin")) % self._bins_in_module
        super().__init__(detectors.module_of, detectors.type_of, np.add.reduceat(self._of_bins, self._first_bin))
        self.as_read = self.contents()

    def contents(self) -> list[Any]:
        return [self._of_bins, self._n_energies, self._table_of, self._starts, self._values]

    def switch_off(self, bins: np.ndarray, module_pairs: np.ndarray | None) -> None:
        """Give the efficiency 0 to the detection bins, and to the pairs of modules, that these masks mark."""
        self._of_bins = self._of_bins * ~bins
        self.of_crystals = np.add.reduceat(self._of_bins, self._first_bin)
        if module_pairs is not None and module_pairs.any():
            self._table_of = np.where(module_pairs, _NEVER, self._all_tables())

    def of_bins(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The efficiency of pairs of detection bins, in either order."""
        later, earlier = np.maximum(first, second), np.minimum(first, second)
        crystal_a, crystal_b = self.detectors.crystal_of[later], self.detectors.crystal_of[earlier]
        value = self._table_values(crystal_a, crystal_b)
        in_table = value(later - self._first_bin[crystal_a], earlier - self._first_bin[crystal_b])
        return self._of_bins[later] * self._of_bins[earlier] * in_table

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The efficiency of pairs of crystals in either order, summed over their energy bins, as float32."""
        later, earlier = np.maximum(first, second), np.minimum(first, second)
        value = self._table_values(later, earlier)
        most_energies = int(self._n_energies.max())
        if most_energies == 1 or len(self._starts) == 2:  # the sum over energies then factorises
            return self.of_crystals[later] * self.of_crystals[earlier] * value(0, 0)
        total = np.zeros(later.shape, np.float32)
        of_earlier = [self._at_energy(earlier, energy) for energy in range(most_energies)]
        for energy in range(most_energies):
            energy_a, efficiency_a = self._at_energy(later, energy)
            for energy_b, efficiency_b in of_earlier:
                total += efficiency_a * efficiency_b * value(energy_a, energy_b)
        return total

    def _partners(self, module: int) -> np.ndarray | bool:
        return self._table_of is None or self._table_of[module, : module + 1] != _NEVER

    def _at_energy(self, crystals: np.ndarray, energy: int) -> tuple[np.ndarray, np.ndarray]:
        """An energy index that these crystals have, and their efficiency at `energy`, which is 0 if they lack it."""
        own = np.minimum(energy, self._n_energies[crystals] - 1)
        return own, self._of_bins[self._first_bin[crystals] + own] * (own == energy)

    def _table_values(self, later: np.ndarray, earlier: np.ndarray) -> Callable[[Any, Any], np.ndarray]:
        """A function from the energy indices of these pairs of crystals to the values in their modules' tables."""
        are_two = later != earlier
        if self._table_of is None:
            return lambda _a, _b: are_two
        module_of = self.detectors.module_of
        table = self._table_of[module_of[later], module_of[earlier]] * are_two
        if len(self._starts) == 2:
            return lambda _a, _b: table == _ALWAYS
        is_whole = table > _ALWAYS
        width = self._bins_in_module[earlier] * is_whole
        corner = self._starts[table] + self._first_place[later] * width + self._first_place[earlier] * is_whole
        return lambda energy_a, energy_b: self._values[corner + energy_a * width + energy_b * is_whole]

    def _bin_efficiencies(self, stored: Any) -> np.ndarray:
        of_bins = np.ones(self.detectors.n_bins, np.float32)
        for number, each in enumerate(self.detectors.types):
            if (values := entry(stored, number)) is not None:
                of_bins[each.bins] = checked_values("detectionBinEfficiencies", values, shape=(each.n_bins,))
                self._note("crystals")
        return of_bins

    def _keep_energies(self, energy_range: tuple[float, float] | None) -> tuple[float, float] | None:
        low, high = energy_range or (-np.inf, np.inf)
        kept_edges = []
        for each in self.detectors.types:
            edges = each.energy_edges
            if edges is None and energy_range is None:
                continue
            if edges is None:
                raise InputError("energy_range needs the edges of the energy bins, which this file lacks")
            is_kept = (edges[:-1] >= low - _EDGE_SLACK_KEV) & (edges[1:] <= high + _EDGE_SLACK_KEV)
            if not is_kept.any():
                listed = ", ".join(f"{edge:g}" for edge in edges[:20])
                raise InputError(f"no whole energy bin lies within {low:g} to {high:g} keV; the edges are {listed}")
            self.is_in_range[each.bins] = np.tile(is_kept, each.n_crystals)
            kept_edges += [edges[:-1][is_kept][0], edges[1:][is_kept][-1]]
        self._of_bins *= self.is_in_range
        return (round(float(min(kept_edges)), 3), round(float(max(kept_edges)), 3)) if kept_edges else None

    def _read_tables(self, lookups: Any, vectors: Any) -> None:
        """Put all tables end to end, each with a row for each bin of the later module."""
        tables = [np.zeros(1, np.float32), np.ones(1, np.float32)]
        types = self.detectors.types
        for a, type_a in enumerate(types):
            for b, type_b in enumerate(types[: a + 1]):
                table_of = self._tables_of_types(tables, entry(lookups, a, b), entry(vectors, a, b), type_a, type_b)
                # Before release 0.10 the order of a pair was free, so a writer may have filled only the other half.
                is_open = True if table_of is None else table_of == _NEVER
                if a == b:
                    is_open = np.tril(np.broadcast_to(is_open, (type_a.n_modules,) * 2), -1)
                lookup, vector = entry(lookups, b, a), entry(vectors, b, a)
                mirrored = self._tables_of_types(tables, lookup, vector, type_b, type_a, np.transpose(is_open))
                if mirrored is not None:
                    table_of = mirrored.T if table_of is None else np.where(is_open, mirrored.T, table_of)
                if table_of is not None:
                    self._all_tables()[type_a.modules, type_b.modules] = table_of
        sizes = np.array([table.size for table in tables])
        self._starts = np.cumsum(sizes) - sizes
        self._values = np.concatenate([table.reshape(-1) for table in tables])

    def _tables_of_types(
        self,
        tables: list[np.ndarray],
        lookup: Any,
        vector: Any,
        type_a: ModuleType,
        type_b: ModuleType,
        only_mirrored: np.ndarray | None = None,
    ) -> np.ndarray | None:
        """Append the tables that `lookup` names, and return each module pair's. `only_mirrored` ones are transposed."""
        if lookup is None:
            if vector is not None and only_mirrored is None:
                raise InputError("it has modulePairEfficienciesVectors, but no modulePairSGIDLUT that assigns them")
            return None
        self._all_tables()  # checks the size
        shape = (type_a.n_modules, type_b.n_modules)
        groups = module_matrix("modulePairSGIDLUT", lookup, shape, is_one_type=type_a is type_b, fill=-1)
        if only_mirrored is not None:
            groups = np.where(only_mirrored, groups, -1)
        elif type_a is type_b:
            groups[np.triu_indices(shape[0], 1)] = -1
        table_of = np.where(groups < 0, _NEVER, _ALWAYS).astype(np.int32)
        if vector is None:
            return table_of
        if groups.max() >= len(vector):
            raise InputError(f"modulePairSGIDLUT names the table {groups.max():.0f}, but there are only {len(vector)}")
        used, position = np.unique(groups[groups >= 0].astype(int), return_inverse=True)
        numbers = np.full(len(used), _ALWAYS)
        for index, group in enumerate(used):
            if vector[group]["sgid"] not in (group, 0):  # 0 is what an unset one holds
                raise InputError(f"table {group} of modulePairEfficienciesVectors calls itself {vector[group]['sgid']}")
            if len(values := vector[group]["values"]):
                table_shape = (type_a.bins_per_module, type_b.bins_per_module)
                table = checked_values("modulePairEfficienciesVectors", values, shape=table_shape)
                numbers[index] = len(tables)
                tables.append(table if only_mirrored is None else table.T)
                self._note("module pairs")
        table_of[groups >= 0] = numbers[position]
        return table_of

    def _all_tables(self) -> np.ndarray:
        if self._table_of is None:
            n_modules = self.detectors.n_modules
            check_fits_memory(40 * n_modules**2, f"a table of the pairs of its {n_modules} modules")
            self._table_of = np.full((n_modules, n_modules), _ALWAYS, np.int32)
        return self._table_of

    def _note(self, part: str) -> None:
        if part not in self.parts:
            self.parts.append(part)


def _calibration_factor(stored: float) -> float:
    if stored != 0 and not 1e-20 < stored < 1e20:
        raise InputError(f"calibrationFactor is {stored:g}, which cannot be right")
    return stored or 1.0
