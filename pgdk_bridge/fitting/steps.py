"""The steps of a fit that are the same for an image, its replicates and its OSEM counterpart."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from ..core.errors import InputError
from ..kinetics.common import Flag, Maps
from ..kinetics.model import FitProblem, KineticModel, Voxels
from .data import FitData, Roi
from .input_function import FitInput


def pose_problem(data: FitData, fit_input: FitInput, rows: np.ndarray) -> FitProblem:
    """What a model is given in order to fit these `rows` of the data."""
    voxels = None
    if data.image is not None:
        indices = np.column_stack(np.unravel_index(rows, data.image.data.shape[:3]))
        voxels = Voxels(indices=indices, size=voxel_sizes(data.image.affine))
    return FitProblem(
        curves=data.curves[rows],
        frames=data.frames,
        weights=data.weights(rows),
        unit=data.unit,
        input=fit_input.curve,
        is_in_input=np.isin(rows, fit_input.rows),
        is_whole_image=data.image is not None and data.mask is None and data.labels is None,
        voxels=voxels,
        acquisition=data.fitted_acquisition(),
    )


def mean_curves(data: FitData, regions: list[Roi]) -> np.ndarray:
    """Each region's mean curve, of shape (n_regions, n_frames)."""
    return np.array([data.mean_curve(region.rows) for region in regions])


def fit_curves(model: KineticModel, fit: Callable[[np.ndarray], Mapping[str, Any]], curves: np.ndarray) -> Maps:
    """The model's maps in their declared order, then "flags", then "fitted" if it gives that."""
    results = fit(curves)
    if model.main_map not in results:
        raise InputError(f"the fit of {model.title} gives no {model.main_map!r}, which is its main map")
    maps = {name: np.asarray(results[name], np.float32) for name in model.maps if name in results}
    has_no_value = ~np.isfinite(maps[model.main_map])
    maps["flags"] = np.asarray(results.get("flags", has_no_value * Flag.NOT_FITTED.value), np.uint8)
    if "fitted" in results:
        maps["fitted"] = np.asarray(results["fitted"], np.float32)
    for name, values in maps.items():
        expected = curves.shape if name == "fitted" else curves.shape[:1]
        if values.shape != expected:
            raise InputError(f"the fit of {model.title} gives {name!r} the shape {values.shape}, not {expected}")
    return maps
