"""The lines of response (LORs) between a scanner's crystals: their projectors, factors and sensitivity image."""

from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from ...core.grid import Grid
from ...core.progress import start_task
from ...corrections.mu_map import MuMap
from ...operators.lines import LineProjector
from ..common.cache import cached_sensitivity
from .efficiencies import Efficiencies
from .tof import TofBins

_VERSION = 1  # part of the name of a cached image: raise it when the model changes
_SHORTEST_MM = 1e-2


@dataclass(frozen=True)
class CrystalPairs:
    """A scanner's bins: two crystals and a TOF bin. `centres` are float32 of shape (n_crystals, 3), in mm."""

    centres: np.ndarray
    efficiencies: Efficiencies
    tof: TofBins

    def keys(self, first: np.ndarray, second: np.ndarray, tof_bin: np.ndarray) -> np.ndarray:
        """One number for each bin. In their order, bins project fastest."""
        return (first.astype(np.int64) * len(self.centres) + second) * len(self.tof) + tof_bin

    def indices(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two crystals and the TOF bin of each key."""
        pair, tof_bin = np.divmod(keys, len(self.tof))
        return (*np.divmod(pair, len(self.centres)), tof_bin)


@dataclass(frozen=True)
class Lors(CrystalPairs):
    """Those bins as they see one image grid through one mu map.

    `extra_mu` is added to the map, in 1/mm on the grid, where the subject has moved.
    """

    grid: Grid
    mu_map: MuMap | None = None
    extra_mu: np.ndarray | None = None

    def projector(self, first: np.ndarray, second: np.ndarray, tof_bin: np.ndarray) -> LineProjector:
        """The projector of events whose TOF bins all lie in one run."""
        run = self.tof.runs[self.tof.run_of[tof_bin[0]]]
        index = None if run is None else self.tof.index_in_run[tof_bin]
        return LineProjector(self.centres[first], self.centres[second], self.grid, tof=run, tof_bins=index, copy=False)

    def crosses_grid(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Which LORs come within a voxel of the grid."""
        start, end = self.centres[first], self.centres[second]
        return _meets_box(start, end, *self._box) & (np.abs(end - start).max(1) > _SHORTEST_MM)

    def survival(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The share of the photon pairs on each LOR that attenuation leaves."""
        if self.mu_map is None or not len(first):
            return np.ones(len(first), np.float32)
        mu, mu_grid = self.mu
        return np.exp(-LineProjector(self.centres[first], self.centres[second], mu_grid, copy=False)(mu))

    @cached_property
    def mu(self) -> tuple[np.ndarray, Grid]:
        """mu in 1/mm, on a grid along the image's axes that holds all of the map."""
        assert self.mu_map is not None
        mu_grid = self.mu_map.covering_grid(self.grid)
        mu = self.mu_map.on_grid(mu_grid)
        if self.extra_mu is None:
            return mu, mu_grid
        # The two grids share their voxels, so the map's is widened until it holds the image's.
        corner = np.round(np.subtract(self.grid.origin, mu_grid.origin) / self.grid.voxel_size).astype(int)
        before = np.maximum(-corner, 0)
        mu = np.pad(mu, np.column_stack([before, np.maximum(corner + self.grid.shape - mu.shape, 0)]))
        mu[tuple(map(slice, corner + before, corner + before + self.grid.shape))] += self.extra_mu
        return mu, Grid(mu.shape, mu_grid.voxel_size, origin=mu_grid.origin - before * mu_grid.voxel_size)

    def sensitivity(self) -> np.ndarray:
        """The back projection of efficiency times survival along all LORs, in mm. It is kept on disk."""
        windows = [(*types, *astuple(window)) for types, window in self.tof.windows.items()]
        model = ["crystal pairs", _VERSION, self.centres, self.efficiencies.type_of, windows]
        model += self.efficiencies.contents()
        if self.mu_map is not None:
            mu, mu_grid = self.mu
            model += [mu, mu_grid.voxel_size, mu_grid.origin]
        return cached_sensitivity(model, self.grid, self._back_project_all)

    @cached_property
    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle of the grid, and how far its voxels reach from there under interpolation."""
        half_span = (np.array(self.grid.shape) - 1) / 2 * self.grid.voxel_size
        return (self.grid.origin + half_span).astype(np.float32), (half_span + self.grid.voxel_size).astype(np.float32)

    def _back_project_all(self) -> np.ndarray:
        first_of_module = np.flatnonzero(np.diff(self.efficiencies.module_of, prepend=-1))
        low = np.minimum.reduceat(self.centres, first_of_module)
        high = np.maximum.reduceat(self.centres, first_of_module)
        middle, half_size = (high + low) / 2, (high - low) / 2
        box_middle, box_reach = self._box

        def may_cross(module: int, others: np.ndarray) -> np.ndarray:
            reach = box_reach + np.maximum(half_size[module], half_size[others])
            return _meets_box(middle[module], middle[others], box_middle, reach)

        image = np.zeros(self.grid.shape, np.float64)
        advance = start_task("Sensitivity image", 1)
        for first, second, share in self.efficiencies.pairs(may_cross):
            efficiency = self.efficiencies(first, second)
            kept = np.flatnonzero((efficiency > 0) & self.crosses_grid(first, second))
            first, second = first[kept], second[kept]
            self._add_back_projection(image, first, second, efficiency[kept] * self.survival(first, second))
            advance(share)
        return image.astype(np.float32)

    def _add_back_projection(
        self, image: np.ndarray, first: np.ndarray, second: np.ndarray, factors: np.ndarray
    ) -> None:
        """TOF bins sum to the plain line integral, unless they end before the LOR has left the grid."""
        type_of = self.efficiencies.type_of
        start, end = self.centres[first], self.centres[second]
        is_plain = np.ones(len(first), bool)
        reach = self._reach_along(start, end) if self.tof.windows else np.zeros(len(first))
        for (first_type, second_type), window in self.tof.windows.items():
            covered = window.bin_width / 2 - abs(window.offset) - 3 * window.sigma
            is_cut = (reach > covered) & (type_of[first] == first_type) & (type_of[second] == second_type)
            if is_cut.any():
                one_bin = np.zeros(np.count_nonzero(is_cut), np.int16)
                projector = LineProjector(
                    start[is_cut], end[is_cut], self.grid, tof=window, tof_bins=one_bin, copy=False
                )
                image += projector.adjoint(factors[is_cut])
                is_plain &= ~is_cut
        if is_plain.any():
            image += LineProjector(start[is_plain], end[is_plain], self.grid, copy=False).adjoint(factors[is_plain])

    def _reach_along(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """How far from its middle each LOR is still inside the grid, in mm."""
        enters, leaves = _passage(start, end, *self._box)
        return np.maximum(0.5 - enters, leaves - 0.5) * np.linalg.norm(end - start, axis=1)


def _passage(
    start: np.ndarray, end: np.ndarray, middle: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each line enters a box and leaves it, from 0 at its start to 1 at its end."""
    enters = np.zeros(len(end), np.float32)
    leaves = np.ones(len(end), np.float32)
    for axis in range(3):
        step = end[:, axis] - start[..., axis]
        step[np.abs(step) < 1e-6] = 1e-6
        at_middle = (middle[axis] - start[..., axis]) / step
        half_way = reach[..., axis] / np.abs(step)
        np.maximum(enters, at_middle - half_way, out=enters)
        np.minimum(leaves, at_middle + half_way, out=leaves)
    return enters, leaves


def _meets_box(start: np.ndarray, end: np.ndarray, middle: np.ndarray, reach: np.ndarray) -> np.ndarray:
    enters, leaves = _passage(start, end, middle, reach)
    return enters <= leaves
