"""A model's fit of one image or table: of each voxel, and of each region's mean curve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from ..core.errors import InputError
from ..kinetics.common import Flag, Maps
from ..kinetics.model import FitProblem, InputKind, KineticModel, Map, PreparedFit, Voxels
from .data import FitData, Roi
from .faults import Faults
from .input_function import FitInput

# Without a mask, a voxel is fitted if its mean activity is above this share of the input's.
_LEAST_SHARE_OF_INPUT = {InputKind.REFERENCE: 0.1, InputKind.BLOOD: 0.01, InputKind.PLASMA: 0.01}


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The fit of the `rows` of `data.curves`, with the model's parsed `options`. Each step runs when first needed."""

    model: KineticModel
    options: Any
    data: FitData
    input: FitInput
    rows: np.ndarray

    @cached_property
    def problem(self) -> FitProblem:
        """What the model is given."""
        data = self.data
        voxels = None
        if data.image is not None:
            indices = np.column_stack(np.unravel_index(self.rows, data.image.data.shape[:3]))
            voxels = Voxels(indices=indices, size=voxel_sizes(data.image.affine))
        return FitProblem(
            curves=data.curves[self.rows],
            frames=data.frames,
            weights=data.weights(self.rows),
            unit=data.unit,
            input=self.input.curve,
            is_in_input=np.isin(self.rows, self.input.rows),
            is_whole_image=data.image is not None and data.mask is None and data.labels is None,
            voxels=voxels,
            regions=()
            if data.labels is None
            else tuple(np.searchsorted(self.rows, each.rows) for each in self.regions),
            acquisition=data.fitted_acquisition(),
        )

    @cached_property
    def prepared(self) -> PreparedFit:
        """The model, once it has settled what all curves share."""
        return self.model.prepare(self.problem, self.options)

    @property
    def maps(self) -> Mapping[str, Map]:
        """The title and the unit of each map that the model may give with these options."""
        return self.prepared.maps or self.model.maps

    @property
    def main_map(self) -> str:
        """The name of the main parameter."""
        return next(iter(self.maps))

    @cached_property
    def voxel_maps(self) -> Maps:
        """The results for `rows`. Empty for a table."""
        if self.data.image is None:
            return {}
        maps = self.results(self.prepared.fit_voxels or self.prepared.fit, self.problem.curves)
        return _with_flags(maps, self.faults.of_voxels(self.rows))

    @cached_property
    def regions(self) -> list[Roi]:
        """The part of each region that is fitted. Without any, all fitted rows are one region."""
        is_fitted = np.zeros(len(self.data.curves), bool)
        is_fitted[self.rows] = True
        parts = [Roi(region.name, region.rows[is_fitted[region.rows]]) for region in self.data.regions]
        return [part for part in parts if part.rows.size] or [Roi("all", self.rows)]

    @cached_property
    def region_curves(self) -> np.ndarray:
        """Each region's mean curve, of shape (n_regions, n_frames)."""
        return np.array([self.data.mean_curve(region.rows) for region in self.regions])

    @cached_property
    def region_maps(self) -> Maps:
        """The results for `region_curves`."""
        return _with_flags(self.results(self.prepared.fit, self.region_curves), self.faults.of_regions(self.regions))

    @cached_property
    def faults(self) -> Faults:
        """What spoils results beyond the model's knowledge."""
        return Faults(self.data, self.input, self.data.is_used & (self.problem.weights > 0))

    @property
    def flags(self) -> np.ndarray:
        """The flags of the voxels, or of a table's curves."""
        return (self.voxel_maps or self.region_maps)["flags"]

    def results(self, fit: Callable[[np.ndarray], Mapping[str, Any]], curves: np.ndarray) -> Maps:
        """The model's maps in their declared order, then "flags", then "fitted" if it gives that."""
        results = fit(curves)
        if self.main_map not in results:
            raise InputError(f"the fit of {self.model.title} gives no {self.main_map!r}, which is its main map")
        maps = {name: np.asarray(results[name], np.float32) for name in self.maps if name in results}
        has_no_value = ~np.isfinite(maps[self.main_map])
        maps["flags"] = np.asarray(results.get("flags", has_no_value * Flag.NOT_FITTED.value), np.uint8)
        if "fitted" in results:
            maps["fitted"] = np.asarray(results["fitted"], np.float32)
        for name, values in maps.items():
            wanted = curves.shape if name == "fitted" else curves.shape[:1]
            if values.shape != wanted:
                raise InputError(f"the fit of {self.model.title} gives {name!r} the shape {values.shape}, not {wanted}")
        return maps


def _with_flags(maps: Maps, more: np.ndarray) -> Maps:
    """The maps, with `more` flags for the curves that were fitted."""
    flags = maps["flags"]
    return maps | {"flags": np.where(flags & Flag.NOT_FITTED.value, flags, flags | more)}


def rows_to_fit(data: FitData, fit_input: FitInput, kind: InputKind | None) -> np.ndarray:
    """A table's columns but the input's; or the voxels of the mask, else of the atlas, else those with activity."""
    if data.image is None:
        rows = np.setdiff1d([column.rows[0] for column in data.regions], fit_input.rows)
    elif data.chosen_rows is not None:
        rows = data.chosen_rows
    else:
        is_used = data.is_used
        duration = data.frames.duration[is_used].astype(data.curves.dtype)
        least_area = np.float64(0)
        if kind is not None and fit_input.curve is not None:
            least_area = _LEAST_SHARE_OF_INPUT[kind] * fit_input.curve.at_mid_times(data.frames)[is_used] @ duration
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.flatnonzero((data.curves if is_used.all() else data.curves[:, is_used]) @ duration > least_area)
    if not rows.size:
        raise InputError(f"{data.source.path}: there is no curve to fit beside the input")
    return rows
