"""Maps whose mean over a region does not depend on the noise.

BP and VT are not linear in a curve, so noise biases them: in a slow tracer a few voxels reach a BP of 50. A noisy
voxel's curve y is therefore moved towards the mean s of its neighbourhood, fitted there, and extrapolated back:

    estimate = f(s) + (f(s + h (y - s)) - f(s)) / h,    h = min(1, (e / relative standard error)^2)

That is the plain fit f(y) up to a relative error e, and linear in the noise for a small h. It does not smooth the map.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from .common import POOR_RELATIVE_SE, Flag, Maps, is_usable
from .model import FitProblem, PreparedFit
from .pools import local_mean

_LEAST_STEP = 0.02
_LEAST_ERROR = 1e-4
# The neighbourhood is a Gaussian with the first of these SDs, in voxels, that leaves this share of e as its error.
# A wider one than needed would lower a small hot region.
_WIDTHS = (1.0, 1.5, 3.0)
_SHARE_OF_LINEAR_ERROR = 0.3


def debias_option() -> Any:
    """The field of a model's options that turns this off."""
    return Field(
        True,
        description="Whether to remove the bias that noise gives the voxels of the main map. Default: yes.",
        json_schema_extra={"flag": "--debias/--no-debias"},
    )


def debiased(
    prepared: PreparedFit,
    problem: FitProblem,
    name: str,
    *,
    lowest: float,
    linear_error: float,
    is_well_determined: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> PreparedFit:
    """`prepared`, with the bias of noise removed from the map `name` of an image.

    `lowest` is the parameter's value for a curve without activity, and `linear_error` is e, up to which the plain fit
    has next to no bias. `is_well_determined` takes values and their standard errors.
    """
    voxels = problem.voxels
    if voxels is None:
        return prepared
    error_name = f"{name}_se"

    def relative_error(maps: Maps) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(np.abs(maps[error_name] / (maps[name] - lowest)), nan=1).clip(_LEAST_ERROR, 1)

    def fit_voxels(curves: np.ndarray) -> Maps:
        maps = dict(prepared.fit(curves))
        curves = np.where(problem.weights > 0, curves, np.float32(0))
        rows = np.flatnonzero(is_usable(curves))
        errors = relative_error(maps)[rows]
        if not (errors > linear_error).any():
            return maps
        # The neighbourhood's error sets the step, since the voxel's own depends on its noise.
        places = voxels._replace(indices=voxels.indices[rows])
        errors = np.exp(local_mean(np.log(errors)[:, None], places, _WIDTHS[-1])[:, 0])
        is_noisy = errors > linear_error
        if not is_noisy.any():
            return maps

        for width in _WIDTHS:
            around = local_mean(curves[rows], places, width)[is_noisy]
            start = dict(prepared.fit(around))
            if np.median(relative_error(start)) < _SHARE_OF_LINEAR_ERROR * linear_error:
                break
        rows, step = rows[is_noisy], np.maximum((linear_error / errors[is_noisy]) ** 2, _LEAST_STEP)
        moved = prepared.fit(around + step[:, None].astype(np.float32) * (curves[rows] - around))[name]
        value = start[name] + (moved - start[name]) / step
        error = maps[error_name][rows]
        if "fit_se" in maps:
            with np.errstate(divide="ignore", invalid="ignore"):
                error = start[error_name] * maps["fit_se"][rows] / start["fit_se"]
        flags = maps["flags"][rows] & Flag.ON_BOUND.value
        flags[~is_well_determined(value, error) | (start["flags"] > 0)] |= Flag.POORLY_DETERMINED.value

        has_start = np.isfinite(value) & (relative_error(start) < POOR_RELATIVE_SE)
        for key, values in {name: value, error_name: error, "flags": flags}.items():
            maps[key][rows[has_start]] = values[has_start]
        return maps

    return replace(prepared, fit_voxels=fit_voxels, settings={**prepared.settings, "debias": True})
