"""Normalisation, attenuation and scatter on the bins of one layout, from tables that may have another.

A table's planes are matched to the layout's through their ring pairs. An efficiency or a count is shared evenly
between the ring pairs of its bin, so the table and the layout may have different spans.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, Protocol

import numpy as np

from ...core.errors import InputError
from ...core.grid import Grid
from ...core.progress import start_task
from ...io.stored.identity import content_hash
from ...io.stored.migrations import inveon_norm_names
from ..common.store import Scratch
from .bins import BinTable
from .geometry import Layout
from .projector import BlockProjector

_LOWEST_USUAL_FACTOR = 0.9  # exp(+integral of mu) is 1 or more, noise aside
_LARGEST_INTEGRAL = 30  # of mu; keeps its exponential finite in float32


@dataclass(frozen=True)
class Norm:
    """A normalisation: a `table` of stored factors."""

    table: BinTable
    divides: bool  # whether measured counts are divided by the table, and not multiplied
    counts_pairs: bool  # whether it allows for a bin's number of ring pairs, so that a bin of two is twice as efficient

    @classmethod
    def of(cls, table: BinTable, *, divides: bool, counts_pairs: bool | None) -> "Norm":
        """Check `table`. Where `counts_pairs` is None, the direct planes decide it."""
        direct = np.arange(table.layout.segments[0].stop)
        pairs = table.layout.n_pairs[direct]
        efficiency = cls(table, divides, True).efficiency(direct, None).mean(1)
        used = (pairs > 0) & (efficiency > 0)
        if not used.any():
            raise InputError(f"{table.name}: no factor of the direct planes is positive, so this is no normalisation")
        if counts_pairs is None:
            # From plane to plane, does the efficiency follow the number of pairs?
            pair_steps = np.diff(np.log(pairs[used]))
            efficiency_steps = np.diff(np.log(efficiency[used]))
            counts_pairs = bool(pair_steps @ efficiency_steps >= pair_steps @ pair_steps / 2)
        return cls(table, divides, counts_pairs)

    def efficiency(self, planes: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
        """The efficiency of these bins of the table. A bin whose stored factor is not positive is dead, and has 0."""
        values = self.table.at(planes, lines)
        if self.divides:
            return np.maximum(values, 0)
        return 1 / np.where(values > 1e-20, values, np.float32(np.inf))

    @cached_property
    def digest(self) -> str:
        return content_hash(chain([self.divides, self.counts_pairs], self.table.contents()))

    def former_names(self) -> Iterator[str]:
        """What the calibrations of earlier releases call this normalisation."""
        table = self.table
        stored = table.layout.numbers(), (table.first, table.view_step), table.values
        return inveon_norm_names(*stored, scale=table.scale, divides=self.divides, counts_pairs=self.counts_pairs)


class Components(Protocol):
    """A normalisation that computes each bin's efficiency from components, and has a hash of them as `digest`."""

    digest: str

    def efficiency(self, layout: Layout, planes: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
        """The efficiency of bins of `layout`, summed over their ring pairs. The shapes are those of `Corrections`."""


@dataclass(frozen=True)
class Attenuation:
    """Attenuation correction factors: `table` holds exp(+integral of mu), and `scale` multiplies mu."""

    table: BinTable
    scale: float = 1.0
    scratch: Scratch | None = None  # the table's folder, which must live as long

    def __post_init__(self) -> None:
        direct = self.table.planes(np.arange(self.table.layout.segments[0].stop))
        measured = direct[direct > 0]
        if measured.size == 0 or (measured.max() <= 1.0001 and measured.min() < _LOWEST_USUAL_FACTOR):
            raise InputError(
                f"{self.table.name}: attenuation factors multiply the counts and so are 1 or more, "
                f"but the direct planes hold {direct.min():g} to {direct.max():g}"
            )

    @classmethod
    def of_map(cls, mu: np.ndarray, grid: Grid, layout: Layout) -> "Attenuation":
        """Project `mu`, in 1/mm on `grid`, into the bins of `layout`. The factors are kept on disk."""
        scratch = Scratch()
        scratch.check_room(4 * layout.n_planes * layout.n_lines)
        storage = np.memmap(scratch.folder / "attenuation", np.float32, "w+", shape=(layout.n_planes, layout.n_lines))
        projector = BlockProjector(layout, grid)
        advance = start_task("Projecting the mu map", layout.n_planes)
        for planes in layout.segments:
            integrals = np.empty((len(projector.lines), planes.stop - planes.start), np.float32)
            projector.project(mu, planes, integrals)
            storage[planes] = 1
            storage[planes, projector.lines] = np.exp(np.minimum(integrals.T, _LARGEST_INTEGRAL))
            advance(integrals.shape[1])
        return cls(BinTable.of(layout, storage, "the mu map"), scratch=scratch)


class Corrections:
    """The efficiency, attenuation and scatter of the bins of one layout.

    The efficiency is that of `norm` or of `components`. Without either, it is the solid angle of a bin's crystal pairs,
    or 1 if the counts are normalised already.

    The methods take `planes` and `lines` of shape (bins,) and return that shape. They also take `planes` of shape
    (planes, 1) and None for all lines, and then return shape (planes, lines).
    """

    def __init__(
        self,
        layout: Layout,
        norm: Norm | None,
        attenuation: Attenuation | None,
        *,
        is_normalised: bool,
        components: Components | None = None,
    ) -> None:
        self.layout = layout
        self._norm = norm
        self._components = components
        self._attenuation = attenuation
        self._is_normalised = is_normalised
        self._planes_in: dict[Layout, np.ndarray] = {}

    def efficiency(self, planes: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
        """The relative chance that these bins detect a pair of photons that reaches them."""
        if self._components is not None:
            return self._components.efficiency(self.layout, planes, lines)
        pairs = self.layout.n_pairs[planes].astype(np.float32)
        if self._norm is not None:
            table_planes, share = self._match_planes(self._norm.table, planes)
            if not self._norm.counts_pairs:
                share = pairs * (share > 0)
            return self._norm.efficiency(table_planes, lines) * share
        lines = self._or_all(lines)
        if self._is_normalised:
            return (pairs > 0) * np.ones(lines.shape, np.float32)
        return pairs * self._solid_angle[lines] / self.layout.secants(planes, lines) ** 4

    def factors(self, planes: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
        """The efficiency of these bins times the chance that both photons get through the animal."""
        efficiency = self.efficiency(planes, lines)
        if self._attenuation is None:
            return efficiency
        table = self._attenuation.table
        mu_scale = self._attenuation.scale
        table_planes, _ = self._match_planes(table, planes)
        correction = table.at(table_planes, lines)
        correction[correction <= 0] = 1  # not measured
        if self.layout.is_3d and not table.layout.is_3d:  # an oblique line's path is longer than its direct plane's
            correction **= np.float32(mu_scale) * self.layout.secants(planes, self._or_all(lines))
        elif mu_scale != 1:
            correction **= np.float32(mu_scale)
        return efficiency / correction

    def scatter(self, table: BinTable, normalised: bool, planes: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
        """The expected counts in these bins, from a scatter table that holds counts or is `normalised`."""
        table_planes, share = self._match_planes(table, planes)
        values = np.maximum(table.at(table_planes, lines), 0)
        if not normalised:
            return values * share
        if self._norm is None:
            return values * self.efficiency(planes, lines)
        # Undo just what the normalisation did, whether or not it counts ring pairs.
        norm_planes, norm_share = self._match_planes(self._norm.table, planes)
        return values * self._norm.efficiency(norm_planes, lines) * norm_share

    def contents(self) -> Iterator[Any]:
        """All that decides the factors, for `content_hash`."""
        layout = self.layout
        yield from (layout.numbers(), layout.one_tilt, layout.scanner.has_crystal, self._is_normalised)
        yield from (norm and norm.digest for norm in (self._norm, self._components))
        if self._attenuation is not None:
            yield self._attenuation.scale
            yield from self._attenuation.table.contents()

    def _or_all(self, lines: np.ndarray | None) -> np.ndarray:
        return np.arange(self.layout.n_lines) if lines is None else lines

    def _match_planes(self, table: BinTable, planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table's plane for each of `planes`, and the share of its ring pairs that they have.

        Ring pairs that the table lacks get no share, and its direct plane midway between their rings.
        """
        if table.layout not in self._planes_in:
            self._planes_in[table.layout] = self.layout.planes_in(table.layout)
        found = self._planes_in[table.layout]
        share = (found >= 0) * self.layout.n_pairs / np.maximum(table.layout.n_pairs[found], 1)
        direct = np.searchsorted(table.layout.ring_sum[table.layout.segments[0]], self.layout.ring_sum)
        return np.where(found >= 0, found, direct)[planes], share.astype(np.float32)[planes]

    @cached_property
    def _solid_angle(self) -> np.ndarray:
        """cos x cos / length^2 of each line within a plane, 1 for a diameter, and 0 if it ends on a gap."""
        layout = self.layout
        scanner = layout.scanner
        if layout.arc_bin_size is not None:
            return np.ones(layout.n_lines, np.float32)
        direction = (layout.ends[1] - layout.ends[0]) / layout.lengths[:, None]
        cosines = np.abs((scanner.normals[layout.crystals] * direction).sum(-1)).prod(0)
        cosines *= scanner.has_crystal[layout.crystals].all(0)
        return (cosines * (2 * (scanner.radius + scanner.depth) / layout.lengths) ** 2).astype(np.float32)


@dataclass(frozen=True)
class GivenScatter:
    """Scatter from a file: frame d has `weights[d] @ tables`. The tables hold counts, unless they are `normalised`."""

    tables: Sequence[BinTable]
    weights: np.ndarray
    normalised: bool
