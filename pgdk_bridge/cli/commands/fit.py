"""pgdk fit: parametric maps, with one subcommand for each kinetic model."""

from collections.abc import Callable
from dataclasses import fields
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from ...core.errors import InputError, warn
from ...core.options import Options
from ...kinetics.model import InputKind, KineticModel
from ...kinetics.registry import kinetic_models
from ..flags import with_flags

if TYPE_CHECKING:
    from ...fitting.outcome import FitOutcome

_MOST_ROWS = 30
_REGION = "a NIfTI mask, labels or names in --atlas (8,47), or columns of the table"


def _flag(name: str, kind: Any, described: Any, default: Any = None) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, described])


_FIRST_FLAGS = [
    _flag(
        "path",
        Path,
        Argument(metavar="INPUT", help="A result folder, a dynamic image, or a table of curves."),
        default=Parameter.empty,
    ),
    _flag(
        "output",
        Path,
        Option("--output", "-o", metavar="DIR", help="The folder for maps, tables and the picture."),
        default=Parameter.empty,
    ),
]
_BLOOD_UNITS = _flag(
    "blood_units", str | None, Option(help="The unit of a blood file that states none, such as kBq/mL.")
)
_BLOOD_FILES = "PET-BIDS blood files or other tables, with commas between them"
_INPUT_HELP = {
    InputKind.REFERENCE: f"The reference region: {_REGION}; or a table of its own, as FILE or FILE:COLUMN.",
    InputKind.BLOOD: f"Whole blood: {_BLOOD_FILES}; or {_REGION}.",
    InputKind.PLASMA: f"Plasma and the parent fraction: {_BLOOD_FILES}; or {_REGION}.",
}
_LAST_FLAGS = [
    _flag("mask", Path | None, Option(help="The voxels to fit. Default: the atlas, or else all with activity.")),
    _flag("atlas", Path | None, Option(help="A NIfTI of labels, for the table of regions and to name the input.")),
    _flag(
        "frames",
        str | None,
        Option(metavar="SPEC|FILE", help="Frame timing: count x seconds (12x10,3x20), or a timing file."),
    ),
    _flag("time_unit", str | None, Option(metavar="s|min", help="The unit of time in a table that states none.")),
    _flag("until", float | None, Option(metavar="S", help="Fit only the frames that end by this time, in seconds.")),
    _flag("skip_frames", str | None, Option(metavar="LIST", help="Frames to leave out, counted from 0, as in 3,7-9.")),
    _flag("series", str | None, Option(help="Which of several DICOM series: its number, or part of its description.")),
    _flag("units", str | None, Option(help="The unit of activity where INPUT states none, such as Bq/mL.")),
    _flag(
        "decay_corrected",
        bool | None,
        Option("--decay-corrected/--not-decay-corrected", help="Needed where INPUT does not say, as in most tables."),
    ),
    _flag(
        "half_life", float | None, Option(metavar="S", help="In seconds. Default: from INPUT's half-life or nuclide.")
    ),
    _flag(
        "injection_time",
        str | None,
        Option(metavar="S|HH:MM:SS", help="On the frames' clock, or the time of day. Default: INPUT's."),
    ),
    _flag(
        "weights",
        str,
        Option(help="Frame weights: duration, uniform, counts, or a column of the table."),
        default="duration",
    ),
    _flag("overwrite", bool, Option("--overwrite", help="Replace an earlier fit in the folder."), default=False),
]


def build_command() -> typer.Typer:
    """The group `pgdk fit`, with the models that are installed."""
    group = typer.Typer(
        no_args_is_help=True,
        help="Fit a kinetic model to an image or a table of curves. Times are in seconds and rates per minute.\n\n"
        "Example: pgdk fit srtm2 result --atlas atlas.nii.gz --reference 8,47 -o bp",
    )
    for name, model in kinetic_models().items():
        try:
            group.command(name, help=model.help)(_model_command(model))
        except InputError as error:
            warn(f"the kinetic model {name!r} is left out: {error}")
    return group


def _model_command(model: KineticModel) -> Callable[..., None]:
    def command(*, output: Path, overwrite: bool, **flags: Any) -> None:
        from ...fitting.data import FitSource
        from ...fitting.run import run_fit

        source = FitSource(**{field.name: flags[field.name] for field in fields(FitSource)})
        outcome = run_fit(
            model,
            source,
            output,
            input_name=None if model.input is None else flags[model.input.flag],
            blood_units=flags.get("blood_units"),
            options={name: flags[name] for name in model.options.model_fields},
            overwrite=overwrite,
        )
        for remark in outcome.remarks:
            typer.echo(remark)
        _show_regions(outcome)
        _show_flag_counts(outcome)
        for note in outcome.notes:
            typer.echo(note)
        typer.echo(f"Wrote {output}")

    parameters = _flags_of_model(model)
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _flags_of_model(model: KineticModel) -> list[Parameter]:
    input_flags = _flags_of_input(model)
    for shared in (*_FIRST_FLAGS, *input_flags, *_LAST_FLAGS):
        if shared.name in model.options.model_fields:
            raise InputError(f"its option {shared.name!r} has the name of a flag that pgdk fit gives it already")
    return [*_FIRST_FLAGS, *input_flags, *_flags_of_options(model.options), *_LAST_FLAGS]


def _flags_of_input(model: KineticModel) -> list[Parameter]:
    if model.input is None:
        return []
    flag = _flag(model.input.flag, str | None, Option(metavar="REGION|FILE", help=_INPUT_HELP[model.input]))
    if not model.input_is_optional:
        flag = _required(flag)
    return [flag] if model.input is InputKind.REFERENCE else [flag, _BLOOD_UNITS]


def _flags_of_options(options: type[Options]) -> list[Parameter]:
    """The flags that `with_flags` makes. One whose field has no default is required."""

    @with_flags(options)
    def only_these_flags(**_options: Any) -> None: ...

    flags = signature(only_these_flags).parameters.values()
    return [_required(flag) if options.model_fields[flag.name].is_required() else flag for flag in flags]


def _required(flag: Parameter) -> Parameter:
    return flag.replace(default=Parameter.empty)


def _is_shown(title: str, outcome: "FitOutcome") -> bool:
    """The terminal has room for the uncertainty of the main parameter only, and shows no error that does not hold."""
    if title.endswith(("_sd", "_osem")):
        return title.rpartition("_")[0] == outcome.model.main_map
    if title.endswith("_se") and title != "fit_se":
        return not outcome.uncertainty.se_note
    return not title.startswith("voxels")


def _show_regions(outcome: "FitOutcome") -> None:
    from ...fitting.output import cell_text

    columns = []
    for title, values in outcome.region_columns().items():
        if _is_shown(title, outcome):
            cells = [title, *(cell_text(value, 4) for value in values[:_MOST_ROWS])]
            width = max(map(len, cells))
            columns.append([cell.ljust(width) for cell in cells])
    for row in zip(*columns, strict=True):
        typer.echo("  ".join(row).rstrip())
    if len(outcome.regions) > _MOST_ROWS:
        typer.echo(f"... and {len(outcome.regions) - _MOST_ROWS} more in regions.tsv")


def _show_flag_counts(outcome: "FitOutcome") -> None:
    counts = outcome.flag_counts()
    what = "curves" if outcome.voxel_maps is None else "voxels"
    typer.echo(
        f"Of {counts['curves']} {what}, {counts['not_fitted']} could not be fitted (flag 1), "
        f"{counts['on_bound']} ended on a bound (2) and {counts['poorly_determined']} are poorly determined (4)."
    )
