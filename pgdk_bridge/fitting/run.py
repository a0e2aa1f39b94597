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
from ..kinetics.model import KineticModel
from .data import ready_to_fit
from .faults import check_attenuation
from .files import files_of, read_stored
from .fit import Fit, rows_to_fit
from .input_function import read_input
from .options import FitSource
from .outcome import FitOutcome
from .output import FitFolder
from .passes import frames_of_rows
from .timing_checks import check_length, timing_doubts
from .uncertainty import assess


def run_fit(
    model: KineticModel,
    source: FitSource,
    output: Path,
    *,
    input_name: str | None = None,
    options: Mapping[str, Any],
    overwrite: bool = False,
) -> FitOutcome:
    """Fit a model with its own `options`, and write the folder `output`. `input_name` is --reference or --blood."""
    model_options = model.options.parse(options)
    with locked(output), noting_warnings() as warnings:
        folder = FitFolder(output, overwrite=overwrite, inputs=files_of(source))
        folder.check()
        stored = read_stored(source, is_static_allowed=model.span is not None)
        with about(source.path):
            doubts = check_length(stored.frames, model)
            data = ready_to_fit(stored, model.span and model.span(model_options))
        for check in data.acquisition.failed_checks:
            warn(f"{source.path} failed a check when it was made: {check}")
        fit_input = read_input(data, model.input, input_name)
        with about(source.path):
            check_attenuation(data, fit_input)
            if data.has_slice_times and data.chosen_rows is not None:
                frames_of_rows(data.acquisition, np.r_[data.chosen_rows, fit_input.rows])
        folder = replace(folder, inputs=[*folder.inputs, *fit_input.files])
        folder.check(maps=() if data.image is None else (*model.maps, "flags"))

        rows = rows_to_fit(data, fit_input, model.input)
        fit = Fit(model=model, options=model_options, data=data, input=fit_input, rows=rows)
        doubts += timing_doubts(fit.problem, model)
        doubts = [*(f"{source.path}: {doubt}" for doubt in doubts), *fit_input.doubts]
        for doubt in doubts:
            warn(doubt)
        with about(source.path):
            _check_fit(fit, doubts)
            uncertainty = assess(fit)
        for fault in fit.faults.warnings(fit.regions):
            warn(f"{source.path}: {fault}")
        outcome = FitOutcome(fit=fit, uncertainty=uncertainty, input_name=input_name, warnings=tuple(warnings))
        folder.write(outcome)
    return outcome


def _check_fit(fit: Fit, doubts: list[str]) -> None:
    """Run the fit. If it fails, or ends on its bounds, the doubts about its timing are the likely cause."""
    try:
        flags = fit.flags
    except InputError as error:
        if not doubts:
            raise
        raise InputError(f"{doubts[0]}. That may be why the fit fails: {error}") from None
    if (flags & Flag.NOT_FITTED).all():
        raise InputError("no curve can be fitted: each is all zero or has missing values")
    share_on_bound = np.mean((flags & Flag.ON_BOUND) > 0)
    if share_on_bound > 0.5:
        advice = ", most likely for the cause named above" if doubts else "; check the input, or widen the ranges"
        warn(f"{share_on_bound:.0%} of the fits ended on a bound{advice}")
