"""The efflux rate k2' of a reference region, from curves that are good enough to carry it.

In a noisy curve the errors of BP and k2' go together, so curves that are chosen by their own BP give too low a k2', and
a slow tracer's BP is then far too high. Voxels are therefore averaged first, by region or by uptake.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError, warn
from .common import Curves, Maps, is_usable
from .model import Voxels
from .pools import Pools, late_weights, pooled

# A curve like the reference fits with any k2'. One that carries k2' has this BP, and this late ratio to the reference.
CLEAR_BINDING = 0.2
_CLEAR_UPTAKE = 1.1
# Against a multiple of the reference, it has the first F statistic. Curves are pooled until most have the second.
_LEAST_F = 10.0
_GOOD_F = 100.0
# The ratios of the highest to the lowest uptake in a pool that are tried in turn.
_POOL_STEPS = (1.25, 1.6, 1e3)
# More curves than this are voxels. After denoising, their residuals no longer show how noisy they are.
_MOST_REGIONS = 300


class K2Prime(NamedTuple):
    """The `rate` per minute, from `n_curves` voxels or columns by the `rule`, and whether they carry it."""

    rate: float
    n_curves: int
    rule: str
    is_carried: bool = True


class _Carriers(NamedTuple):
    estimate: K2Prime
    f_statistic: float


@dataclass(frozen=True)
class FirstPass:
    """A reference tissue model with k2' as its third parameter.

    `fit_rows` takes `data` with three parameters and weighted curves, and gives "k2prime", "bp" and "f_statistic".
    """

    data: Curves
    reference: np.ndarray
    fit_rows: Callable[[Curves, np.ndarray], Maps]

    def estimate(self, *, regions: Sequence[np.ndarray] = (), voxels: Voxels | None = None) -> K2Prime:
        """k2' from the curves of `data`. For an image, give its `voxels`, and the rows of the atlas's `regions`."""
        data = self.data
        curves = np.where(data.weights > 0, data.rows, np.float32(0))
        is_good = is_usable(curves)
        members = [rows[is_good[rows]] for rows in regions if is_good[rows].any()]
        sources: list[tuple[Pools, str, Voxels | None]] = []
        if members:
            means = np.array([curves[rows].mean(axis=0, dtype=np.float64) for rows in members])
            sources.append((Pools(means, np.array([len(rows) for rows in members])), "region", None))
        if is_good.any():
            places = voxels and Voxels(voxels.indices[is_good], voxels.size)
            sources.append((Pools(curves[is_good], np.ones(is_good.sum())), "voxel" if voxels else "curve", places))

        for source in sources:
            if estimate := self._from_best(self._groupings(*source), needs_binding=True):
                return estimate
        for source in sources:
            if estimate := self._from_best(self._groupings(*source), needs_binding=False):
                warn(
                    f"no curve shows clear binding (BP above {CLEAR_BINDING}), so k2prime is uncertain; "
                    "give it if you can"
                )
                return estimate._replace(is_carried=False)
        raise InputError(
            f"k2prime cannot be estimated, because {data.model} fits no curve with positive rates; give k2prime"
        )

    def _groupings(self, single: Pools, name: str, voxels: Voxels | None) -> Iterator[tuple[Pools, str]]:
        """The curves by themselves unless they are voxels, and then in ever larger pools, each with its name."""
        if voxels is None and len(single.sizes) <= _MOST_REGIONS:
            yield single, name
        late = late_weights(self.data, self.reference)
        for step in _POOL_STEPS:
            yield pooled(single, late, least_uptake=_CLEAR_UPTAKE, step=step, voxels=voxels), f"{name} pool"

    def _from_best(self, groupings: Iterator[tuple[Pools, str]], *, needs_binding: bool) -> K2Prime | None:
        """The estimate of the first grouping that is good, or else of the best one."""
        found = []
        for pools, name in groupings:
            if carriers := self._carriers(pools, name, needs_binding):
                found.append(carriers)
                if carriers.f_statistic >= _GOOD_F:
                    break
        return max(found, key=lambda each: each.f_statistic).estimate if found else None

    def _carriers(self, pools: Pools, name: str, needs_binding: bool) -> _Carriers | None:
        data = replace(
            self.data,
            rows=pools.curves,
            shape=pools.sizes.shape,
            model=f"the first pass of {self.data.model}",
            n_parameters=3,
        )
        fits = data.fit(partial(self.fit_rows, data))
        rate, f_statistic = fits["k2prime"], np.nan_to_num(np.abs(fits["f_statistic"]))
        is_candidate = np.ones(len(rate), bool)
        chosen = np.isfinite(rate) & (rate > 0)
        if needs_binding:
            is_candidate = pools.curves @ late_weights(data, self.reference) > _CLEAR_UPTAKE
            chosen &= is_candidate & (fits["bp"] > CLEAR_BINDING) & (f_statistic > _LEAST_F)
        if not chosen.any():
            return None
        weights = np.ones(len(rate)) if name == "curve" else self._information(pools)
        n_curves = round(pools.sizes[chosen].sum())
        rule = f"median over {np.count_nonzero(chosen)} of {len(rate)} {name}s"
        estimate = K2Prime(_weighted_median(rate[chosen], weights[chosen]), n_curves, rule)
        return _Carriers(estimate, _weighted_median(f_statistic[is_candidate], weights[is_candidate]))

    def _information(self, pools: Pools) -> np.ndarray:
        """Each pool's size, times the weighted sum of squares of its curve beyond a multiple of the reference."""
        curves, reference = pools.curves * self.data.root_weights, self.reference * self.data.root_weights
        rest = curves - np.outer(curves @ reference / (reference @ reference), reference)
        return pools.sizes * np.square(rest).sum(axis=1) + np.finfo(float).tiny


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Interpolated, so that it does not jump between two values of nearly equal weight."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(np.interp(cumulative[-1] / 2, cumulative - weights[order] / 2, values[order]))
