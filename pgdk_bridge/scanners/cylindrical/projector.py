"""Whole sinograms of a block scanner: by shared weights where these equal the provider, and else by the provider."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...core.arrays import Array, PerPlace, Place, on_gpu
from ...core.grid import Grid
from ...operators import providers
from ...operators.base import Operator
from ...operators.lines import LineProjector, back_project_frames, project_frames
from ...operators.providers.interface import Lines
from .geometry import Layout
from .shared_weights import AxialLattice, SharedWeights, plane_matrix

# A plane's sample of LORs must agree to this share of its largest line integral. It is half of the 1e-3 that is
# promised, since the LORs outside the sample can be a little worse.
_TOLERANCE = 5e-4
_ROUNDING = 1e-5  # of the largest line integral of all
_RANDOM_SAMPLE_LINES = 32
_LONGEST_SAMPLE_LINES = 8
_NEARLY = 0.9999  # in a tie between two axes, the provider's rounding decides
_LORS_PER_CALL = 1 << 20


class BlockProjector(Operator):
    """Line integrals (value x mm) of shape (views, radial bins, planes), equal to the provider's to 1e-3.

    Most LORs are projected by `SharedWeights`, which is far faster than the provider. Two kinds go to the provider
    itself: LORs that run more along z than along x or y, for which Joseph's method steps from slice to slice, and
    all LORs of the planes in which a sample shows a difference between the two.

    On a GPU the provider projects every LOR. Radial bins whose lines all miss the grid are left out.

    Attributes
    ----------
    lines : ndarray of shape (views x radial bins,)
        The layout's number of each line of the output.
    crossing : ndarray of bool, of shape (layout.n_lines,)
        Whether each line of the layout crosses the grid.
    differs : ndarray of bool, of shape (layout.n_planes,)
        The planes in which the shared weights do not equal the provider.
    """

    grid: Grid

    def __init__(self, layout: Layout, grid: Grid) -> None:
        self.layout = layout
        self.grid = grid
        self.in_shape = grid.shape
        self.view_axis = 0
        self._engine = providers.best_provider()
        self.provider = self._engine.name
        self._plane_matrix = plane_matrix(layout, grid)
        self._lattice = AxialLattice(layout, grid)
        self._rise = np.abs(layout.plane_z[1] - layout.plane_z[0])
        # A LOR is steep if its plane's rise is at least this.
        self._steep_rise = _NEARLY * np.abs(layout.ends[1] - layout.ends[0]).max(-1)
        self.crossing = self._find_crossing_lines()
        self.differs = self._compare_with_provider()

        used = np.flatnonzero(self.crossing.reshape(layout.n_views, -1).any(0))
        radial = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
        self._select(np.arange(layout.n_lines).reshape(layout.n_views, -1)[:, radial])

    def project(self, image: np.ndarray, planes: slice, out: np.ndarray) -> None:
        """Write the line integrals of `image` in these planes to `out`, of shape (lines, planes)."""
        if self.differs[planes].all():
            out[:] = 0
        else:
            self._shared.project(image, planes, out)
        for bins, projector in self._provider_parts(planes):
            out[bins] = projector(image)

    def back_project(self, values: np.ndarray, planes: slice) -> np.ndarray:
        """The image that is the back projection of `values` in these planes, of shape (lines, planes)."""
        image = np.zeros(self.in_shape, np.float32)
        remaining = values
        for bins, projector in self._provider_parts(planes):
            image += projector.adjoint(values[bins])
            if remaining is values:
                remaining = values.copy()
            remaining[bins] = 0
        if not self.differs[planes].all():
            image += self._shared.back_project(remaining, planes)
        return image

    def describe(self) -> str:
        """Who projects the LORs, as the words that follow "computed" in a sentence."""
        share = self.provider_share
        shared = (
            f"by pgdk-bridge, from the weights of {self.provider} within one plane "
            "and its own linear interpolation along the axis"
        )
        if share == 0:
            return f"{shared}, which equals {self.provider} to 1e-3 on a sample of LORs in every plane"
        return f"{shared}, but by {self.provider} itself for the {100 * share:.3g}% of LORs on which the two can differ"

    @cached_property
    def provider_share(self) -> float:
        """The share of the layout's LORs through the grid that the provider projects itself."""
        if not self.crossing.any():
            return 0.0
        thresholds = np.sort(self._steep_rise[self.crossing])
        steep_share = np.searchsorted(thresholds, self._rise, side="right") / len(thresholds)
        return float(np.where(self.differs, 1, steep_share).mean())

    def _computes_on(self, x: Array) -> bool:
        return on_gpu(x) and self._why_not_on_gpu(Place.of(x)) is None

    def _why_not_on_gpu(self, place: Place) -> str | None:
        return providers.why_not_on_gpu(self._engine)

    def _account(self, place: Place) -> str | None:
        if place.is_gpu and self._why_not_on_gpu(place) is None:
            return providers.account(self._engine, place)
        return f"on cpu, {self.describe()}"

    def _forward(self, x: Array) -> Array:
        if on_gpu(x):
            return project_frames(self._engine, self._on_gpus.get(x, self._all_lors), x)
        images = np.ascontiguousarray(np.moveaxis(x, -1, 0))
        sinograms = np.empty((len(images), len(self.lines), self.layout.n_planes), np.float32)
        for image, sinogram in zip(images, sinograms, strict=True):
            self.project(image, slice(0, self.layout.n_planes), sinogram)
        return np.moveaxis(sinograms, 0, -1)

    def _adjoint(self, y: Array) -> Array:
        if on_gpu(y):
            return back_project_frames(self._engine, self._on_gpus.get(y, self._all_lors), y)
        sinograms = np.ascontiguousarray(np.moveaxis(y, -1, 0)).reshape(y.shape[-1], len(self.lines), -1)
        images = [self.back_project(sinogram, slice(0, self.layout.n_planes)) for sinogram in sinograms]
        return np.moveaxis(np.stack(images), 0, -1)

    def _take(self, views: np.ndarray) -> Operator:
        part = copy.copy(self)
        part._select(self.lines.reshape(self.out_shape[:2])[views])
        return part

    def _select(self, lines: np.ndarray) -> None:
        """Make these lines, of shape (views, radial bins), the output."""
        self.lines = lines.ravel()
        self.out_shape = (*lines.shape, self.layout.n_planes)
        self._shared = SharedWeights(self._lattice, self._plane_matrix, self.lines)
        self._on_gpus = PerPlace()

    def _all_lors(self, place: Place) -> Lines:
        """The LOR of every bin of the output, in `place`. The host holds only a part of them at a time."""
        n_planes = self.layout.n_planes
        start = place.zeros((len(self.lines) * n_planes, 3))
        end = place.zeros(tuple(start.shape))
        lines_per_part = max(_LORS_PER_CALL // n_planes, 1)
        for first in range(0, len(self.lines), lines_per_part):
            lines = self.lines[first : first + lines_per_part]
            rows = slice(first * n_planes, (first + len(lines)) * n_planes)
            points = self.layout.end_points(np.tile(np.arange(n_planes), len(lines)), lines.repeat(n_planes))
            start[rows] = place.put(points[0])
            end[rows] = place.put(points[1])
        origin = place.put(np.array(self.grid.origin, np.float32))
        voxel_size = place.put(np.array(self.grid.voxel_size, np.float32))
        return Lines(start, end, self.grid.shape, origin, voxel_size)

    def _provider_parts(self, planes: slice) -> Iterator[tuple[tuple[np.ndarray, np.ndarray], Operator]]:
        """The provider's LORs in these planes, in parts: their index into (lines, planes), and their projector."""
        rows = np.flatnonzero(self.crossing[self.lines])
        if len(rows) == 0:
            return
        steep_rise = self._steep_rise[self.lines[rows]]
        rise = np.where(self.differs[planes], np.inf, self._rise[planes])
        columns = np.flatnonzero(rise >= steep_rise.min())
        planes_per_call = max(_LORS_PER_CALL // len(rows), 1)
        for first in range(0, len(columns), planes_per_call):
            some_columns = columns[first : first + planes_per_call]
            in_rows, in_columns = np.nonzero(rise[some_columns] >= steep_rise[:, None])
            row = rows[in_rows]
            column = some_columns[in_columns]
            yield (row, column), self._line_projector(planes.start + column, self.lines[row])

    def _line_projector(self, planes: np.ndarray, lines: np.ndarray) -> LineProjector:
        start, end = self.layout.end_points(planes, lines)
        return LineProjector(start, end, self.grid, copy=False)

    def _find_crossing_lines(self) -> np.ndarray:
        """The lines with weights in one plane, and those on which only a steep LOR picks up a corner of the grid."""
        start, end = self.layout.ends
        normal = (end - start)[:, ::-1] * [-1, 1] / self.layout.lengths[:, None]
        voxel_size = np.array(self.grid.voxel_size[:2])
        shape = np.array(self.grid.shape[:2])
        centre = self.grid.origin[:2] + (shape - 1) / 2 * voxel_size
        half_widths = (shape + 1) / 2 * voxel_size  # interpolation reaches one voxel beyond the outer centres
        is_in_reach = np.abs(((centre - start) * normal).sum(-1)) < np.abs(normal) @ half_widths
        has_steep_lors = self._rise.max() >= self._steep_rise
        has_weights = np.diff(self._plane_matrix.indptr) > 0
        return has_weights | (is_in_reach & has_steep_lors)

    def _compare_with_provider(self) -> np.ndarray:
        """Project white noise both ways along a sample of lines in every plane, and mark the planes that differ."""
        n_planes = self.layout.n_planes
        if not self.crossing.any():
            return np.zeros(n_planes, bool)
        rng = np.random.default_rng(0)
        lines = self._sample_lines(rng)
        noise = rng.random(self.grid.shape, np.float32)
        shared = np.empty((len(lines), n_planes), np.float32)
        SharedWeights(self._lattice, self._plane_matrix, lines).project(noise, slice(0, n_planes), shared)
        projector = self._line_projector(np.tile(np.arange(n_planes), len(lines)), lines.repeat(n_planes))
        expected = projector(noise).reshape(shared.shape)

        is_steep = self._rise >= self._steep_rise[lines, None]
        error = np.where(is_steep, 0, np.abs(shared - expected))
        differs = error.max(0) > np.maximum(_TOLERANCE * expected.max(0), _ROUNDING * expected.max())
        # A plane may leave through an end of the grid on only a few lines, which the sample can miss. So if the two
        # treat the ends differently in one plane, they are taken to do so in all.
        passes_an_end = self._planes_through_ends()
        if differs[passes_an_end].any():
            differs |= passes_an_end
        differs = ndimage.binary_dilation(differs)  # the planes next to a failed one are borderline
        # Nothing has been compared in a plane whose whole sample is steep.
        return differs | is_steep.all(0)

    def _planes_through_ends(self) -> np.ndarray:
        """The planes whose LORs come just outside an end of the grid, where interpolation still reaches its slice."""
        in_slices = (self.layout.plane_z - self.grid.origin[2]) / self.grid.voxel_size[2]
        lowest = in_slices.min(0)
        highest = in_slices.max(0)
        last_slice = self.grid.shape[2] - 1
        passes_first = (lowest <= -0.5) & (highest > -1)
        passes_last = (highest >= last_slice + 0.5) & (lowest < last_slice + 1)
        return passes_first | passes_last

    def _sample_lines(self, rng: np.random.Generator) -> np.ndarray:
        """Lines through the grid at random, and those with the longest path in it, which reach furthest along z."""
        crossing = np.flatnonzero(self.crossing)
        path_lengths = self._plane_matrix.sum(1)[crossing]
        longest = crossing[np.argsort(path_lengths, kind="stable")[-_LONGEST_SAMPLE_LINES:]]
        return np.union1d(longest, rng.permutation(crossing)[:_RANDOM_SAMPLE_LINES])
