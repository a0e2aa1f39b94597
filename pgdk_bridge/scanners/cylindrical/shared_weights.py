"""A fast way to project whole sinograms: the provider's weights for one plane, and our own interpolation along z.

Seen along the axis, every plane has the same lines. So the provider's weights are collected once, for one plane, and
a LOR of any plane is these weights times linear interpolation along z, as in Joseph's method. This does not equal the
provider on every LOR; `BlockProjector` finds out where it does.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...compiled.axial_interpolation import PLANES_PER_RUN, add_taps, back_project_runs, project_runs
from ...core.grid import Grid
from ...operators.providers import best_provider
from ...operators.providers.interface import Lines
from ...operators.weights import collect_weights
from .geometry import Layout

_MOST_PHASES = 16
_POINTS_PER_VOXEL = 8  # of the lattice, where the voxels do not line up with the planes


def plane_matrix(layout: Layout, grid: Grid) -> scipy.sparse.csr_array:
    """The provider's weights (mm) for one plane, as a matrix of the layout's lines by the (x, y) pixels of `grid`."""
    start, end = np.pad(layout.ends, ((0, 0), (0, 0), (0, 1)))
    origin = np.array([*grid.origin[:2], 0], np.float32)
    voxel_size = np.array([*grid.voxel_size[:2], 1], np.float32)
    return collect_weights(best_provider(), Lines(start, end, (*grid.shape[:2], 1), origin, voxel_size))


class _Weights(NamedTuple):
    """A matrix in CSR form, with how far along its line each weight lies, from 0 at crystal A to 1 at crystal B."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    along: np.ndarray


class SharedWeights:
    """Projection of some `lines` of a layout in all its planes, by the `lattice` and `plane_matrix` of one grid."""

    def __init__(self, lattice: "AxialLattice", matrix: scipy.sparse.csr_array, lines: np.ndarray) -> None:
        self._lattice = lattice
        self._matrix = matrix
        self._lines = lines
        self._lengths = lattice.layout.lengths[lines]

    def project(self, image: np.ndarray, planes: slice, out: np.ndarray) -> None:
        """Write the line integrals of `image` in these planes to `out`, of shape (lines, planes)."""
        columns = self._lattice.interpolate(image)
        bounds, runs = self._lattice.runs(planes)
        project_runs(*self._by_line, self._lengths, bounds, runs, self._lattice.slots, columns, out)

    def back_project(self, values: np.ndarray, planes: slice) -> np.ndarray:
        """The image that is the back projection of `values`, of shape (lines, planes)."""
        columns = self._lattice.zeros()
        bounds, runs = self._lattice.runs(planes)
        back_project_runs(*self._by_pixel, self._lengths, bounds, runs, self._lattice.slots, columns, values)
        return self._lattice.interpolate_adjoint(columns)

    @cached_property
    def _by_line(self) -> _Weights:
        grid = self._lattice.grid
        matrix = self._matrix[self._lines]
        start, end = self._lattice.layout.ends[:, self._lines]
        direction = end - start
        line = np.repeat(np.arange(len(self._lines)), np.diff(matrix.indptr))
        # Joseph's method steps along the axis on which the line runs most.
        steps_along_y = np.abs(direction[:, 1]) >= np.abs(direction[:, 0])
        axis = steps_along_y.astype(np.intp)[line]
        index = np.where(axis, matrix.indices % grid.shape[1], matrix.indices // grid.shape[1])
        position = np.take(grid.origin, axis) + index * np.take(grid.voxel_size, axis)
        along = np.clip((position - start[line, axis]) / direction[line, axis], 0, 1).astype(np.float32)
        return _Weights(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data, along)

    @cached_property
    def _by_pixel(self) -> _Weights:
        indptr, pixel, values, along = self._by_line
        # In order of `along`, successive weights of a pixel fall at the same z, and can be summed in registers.
        order = np.argsort(pixel + along.astype(np.float64) / 2)
        line = np.repeat(np.arange(len(self._lines), dtype=np.int32), np.diff(indptr))
        n_weights = np.bincount(pixel, minlength=self._lattice.n_pixels)
        return _Weights(np.concatenate([[0], n_weights.cumsum()]), line[order], values[order], along[order])


class AxialLattice:
    """Evenly spaced points along z, of which a whole number (the phases) lie between two planes of `layout`.

    Where it is possible with few phases, the points include the voxel centres of `grid`, and interpolating through
    the lattice is exact. They are stored phase by phase, so that the same point of successive planes is contiguous.
    """

    def __init__(self, layout: Layout, grid: Grid) -> None:
        self.layout = layout
        self.grid = grid
        self.n_pixels = grid.shape[0] * grid.shape[1]
        self._plane_step = layout.scanner.pitch_along / (1 if layout.span == 1 else 2)
        n_phases = self._count_phases()
        self._spacing = self._plane_step / n_phases
        reach = max(layout.scanner.ring_z[-1], layout.plane_z.max()) + self._plane_step
        self._first_z = grid.origin[2] + np.floor((-reach - grid.origin[2]) / self._spacing) * self._spacing
        points = np.arange(int((reach - self._first_z) / self._spacing) + 2)
        points_per_phase = len(points) // n_phases + 1
        self.slots = points % n_phases * points_per_phase + points // n_phases
        self._n_slots = n_phases * points_per_phase + PLANES_PER_RUN

        in_voxels = ((self._first_z + points * self._spacing - grid.origin[2]) / grid.voxel_size[2]).round(4)
        weights = 1 - np.abs(in_voxels[:, None] - np.arange(grid.shape[2]))
        tap_points, self._tap_voxels = np.nonzero(weights > 0)
        self._tap_slots = self.slots[tap_points]
        self._tap_weights = weights[tap_points, self._tap_voxels].astype(np.float32)
        self._runs: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def _count_phases(self) -> int:
        """The fewest phases that put a point on every voxel centre, or else enough for a fine lattice."""
        points_per_voxel = self.grid.voxel_size[2] / self._plane_step * np.arange(1, _MOST_PHASES + 1)
        drift = np.abs(points_per_voxel - points_per_voxel.round()) * self.grid.shape[2]
        lines_up = drift < 0.01 * points_per_voxel
        if lines_up.any():
            return int(lines_up.argmax() + 1)
        return int(np.ceil(_POINTS_PER_VOXEL / points_per_voxel[0]))

    def zeros(self) -> np.ndarray:
        """An empty image on the lattice, of shape (pixels, slots)."""
        return np.zeros((self.n_pixels, self._n_slots), np.float32)

    def interpolate(self, image: np.ndarray) -> np.ndarray:
        """`image` at the lattice's points, of shape (pixels, slots)."""
        voxels = image.reshape(self.n_pixels, -1)
        return add_taps(voxels, self._tap_voxels, self.zeros(), self._tap_slots, self._tap_weights)

    def interpolate_adjoint(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of `interpolate`: an image of the grid's shape."""
        voxels = np.zeros((self.n_pixels, self.grid.shape[2]), np.float32)
        add_taps(columns, self._tap_slots, voxels, self._tap_voxels, self._tap_weights)
        return voxels.reshape(self.grid.shape)

    def runs(self, planes: slice) -> tuple[np.ndarray, np.ndarray]:
        """These planes in runs that are one step apart: the `bounds` and `runs` that the compiled loops take."""
        key = (planes.start, planes.stop)
        if key not in self._runs:
            self._runs[key] = self._find_runs(planes)
        return self._runs[key]

    def _find_runs(self, planes: slice) -> tuple[np.ndarray, np.ndarray]:
        z = self.layout.plane_z[:, planes]
        n_planes = z.shape[1]
        is_out_of_step = (np.abs(np.diff(z) - self._plane_step) > 1e-6).any(0)
        breaks = [0, *(np.flatnonzero(is_out_of_step) + 1), n_planes]
        firsts = [first for start, stop in pairwise(breaks) for first in range(start, stop, PLANES_PER_RUN)]
        rise = (z[1] - z[0])[firsts]
        first_point = (z[0, firsts] - self._first_z) / self._spacing
        runs = np.stack([first_point, rise / self._spacing, rise], -1).astype(np.float32)
        return np.array([*firsts, n_planes]), runs
