"""A whole kinetic fit: from files to maps, a table of regions and a picture."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError, noting_warnings, warn
from ..core.files import about
from ..core.outputs import locked
from ..kinetics.common import Flag
from ..kinetics.model import InputKind, KineticModel, ModelInput
from .data import FitData, FitSource, Roi, ready_to_fit
from .files import read_stored
from .input_function import FitInput, read_input
from .outcome import FitOutcome
from .output import FitFolder
from .steps import fit_curves, mean_curves, pose_problem
from .timing_checks import check_length, timing_doubts
from .uncertainty import Refit, assess

# Without a mask, a voxel is fitted if its mean activity is above this share of the input's.
_LEAST_SHARE_OF_INPUT = {InputKind.REFERENCE: 0.1, InputKind.BLOOD: 0.01, InputKind.PLASMA: 0.01}


def run_fit(
    model: KineticModel,
    source: FitSource,
    output: Path,
    *,
    input_name: str | None = None,
    blood_units: str | None = None,
    options: Mapping[str, Any],
    overwrite: bool = False,
) -> FitOutcome:
    """Fit a model to an image or a table, and write the results.

    Parameters
    ----------
    model : KineticModel
    source : FitSource
        The image or the table, and how to read it.
    output : Path
        The folder to write.
    input_name : str, optional
        The value of --reference or --blood: a mask, labels, columns, a table or blood files.
    blood_units : str, optional
        The unit of a blood file that states none.
    options : mapping
        The model's own options.
    overwrite : bool
        Whether an earlier fit in the folder may be replaced.

    Returns
    -------
    FitOutcome
    """
    model_options = model.options.parse(options)
    with locked(output), noting_warnings() as warnings:
        folder = FitFolder(output, overwrite=overwrite, inputs=source.files())
        folder.check()
        stored = read_stored(source)
        with about(source.path):
            doubts = check_length(stored.frames, model)
            data = ready_to_fit(stored)
        for check in data.acquisition.failed_checks:
            warn(f"{source.path} failed a check when it was made: {check}")
        fit_input = read_input(data, model.input, input_name, blood_units)
        folder = replace(folder, inputs=[*folder.inputs, *fit_input.files])
        folder.check(maps=() if data.image is None else (*model.maps, "flags"))

        outcome = _fit(model, model_options, data, fit_input, doubts)
        named_input = {} if model.input is None else {model.input.flag: input_name}
        outcome = replace(outcome, settings={**named_input, **outcome.settings}, warnings=tuple(warnings))
        folder.write(outcome)
    return outcome


def _fit(model: KineticModel, options: Any, data: FitData, fit_input: FitInput, doubts: list[str]) -> FitOutcome:
    """Fit the voxels, the regions and the replicates. `doubts` are those that the timing has raised so far."""
    rows = _rows_to_fit(data, fit_input.rows, _faintest_curve(data, model.input, fit_input.curve))
    problem = pose_problem(data, fit_input, rows)
    regions = _regions_within(data, rows)
    region_curves = mean_curves(data, regions)
    doubts = [f"{data.source.path}: {doubt}" for doubt in (*doubts, *timing_doubts(problem, model))]
    doubts += fit_input.doubts
    for doubt in doubts:
        warn(doubt)

    with about(data.source.path):
        try:
            prepared = model.prepare(problem, options)
        except InputError as error:
            if not doubts:
                raise
            raise InputError(f"{doubts[0]}. That may be why the fit fails: {error}") from None
        model = model.narrowed_to(prepared)
        voxel_maps = None
        if data.image is not None:
            voxel_maps = fit_curves(model, prepared.fit_voxels or prepared.fit, problem.curves)
        region_maps = fit_curves(model, prepared.fit, region_curves)
        _check_flags((voxel_maps or region_maps)["flags"], has_doubts=bool(doubts))

    refit = Refit(model=model, options=options, data=data, fit_input=fit_input, rows=rows, regions=regions)
    return FitOutcome(
        model=model,
        data=data,
        fit_input=fit_input,
        problem=problem,
        prepared=prepared,
        rows=rows,
        voxel_maps=voxel_maps,
        regions=regions,
        region_curves=region_curves,
        region_maps=region_maps,
        uncertainty=assess(refit, list(region_maps)),
        settings=prepared.settings,
    )


def _faintest_curve(data: FitData, kind: InputKind | None, model_input: ModelInput | None) -> np.ndarray:
    """The curve whose mean a voxel must exceed to be fitted, where no mask or atlas chooses the voxels."""
    if kind is None or model_input is None:
        return np.zeros(len(data.frames))
    return _LEAST_SHARE_OF_INPUT[kind] * model_input.at_mid_times(data.frames)


def _rows_to_fit(data: FitData, input_rows: np.ndarray, faintest_curve: np.ndarray) -> np.ndarray:
    if data.image is None:
        rows = np.setdiff1d([column.rows[0] for column in data.regions], input_rows)
    elif data.mask is not None:
        rows = data.mask
    elif data.labels is not None:
        rows = np.flatnonzero(data.labels)
    else:
        duration = data.frames.duration.astype(data.curves.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.flatnonzero(data.curves @ duration > faintest_curve @ duration)
    if not rows.size:
        raise InputError(f"{data.source.path}: there is no curve to fit beside the input")
    return rows


def _regions_within(data: FitData, rows: np.ndarray) -> list[Roi]:
    """The part of each region that is fitted. Without any, all fitted rows are one region."""
    is_fitted = np.zeros(len(data.curves), bool)
    is_fitted[rows] = True
    parts = [Roi(region.name, region.rows[is_fitted[region.rows]]) for region in data.regions]
    return [part for part in parts if part.rows.size] or [Roi("all", rows)]


def _check_flags(flags: np.ndarray, *, has_doubts: bool) -> None:
    if (flags & Flag.NOT_FITTED).all():
        raise InputError("no curve can be fitted: each is all zero or has missing values")
    share_on_bound = np.mean((flags & Flag.ON_BOUND) > 0)
    if share_on_bound > 0.5:
        advice = ", most likely for the cause named above" if has_doubts else "; check the input, or widen the ranges"
        warn(f"{share_on_bound:.0%} of the fits ended on a bound{advice}")
