"""pgdk fit: parametric maps, with one subcommand for each kinetic model."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import create_model

from ...core.errors import InputError, warn
from ...core.options import Options, option
from ...fitting.options import FitSource
from ...kinetics.model import InputKind, KineticModel
from ...kinetics.registry import kinetic_models
from ..flags import with_flags

if TYPE_CHECKING:
    from ...fitting.outcome import FitOutcome

_MOST_ROWS = 30
_OF_BLOOD = {"blood_units", "blood_decay_corrected", "without_attenuation"}
_REGION = "a NIfTI mask, labels or names in --atlas (8,47), or columns of the table"
_BLOOD_FILES = "PET-BIDS blood files or other tables, with commas between them"
_INPUT_HELP = {
    InputKind.REFERENCE: f"The reference region: {_REGION}; or a table of its own, as FILE or FILE:COLUMN.",
    InputKind.BLOOD: f"Whole blood: {_BLOOD_FILES}; or {_REGION}.",
    InputKind.PLASMA: f"Plasma and the parent fraction: {_BLOOD_FILES}; or {_REGION}.",
}
_Input = Annotated[
    Path, typer.Argument(metavar="INPUT", help="A result folder, a dynamic image, or a table of curves.")
]
_Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for maps, tables and picture.")
]
_Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier fit in the folder.")]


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


def _model_command(model: KineticModel) -> Any:
    """The command with the flags of the model's input, then its own, then those that all models share."""
    input_flag = model.input and model.input.flag
    of_input: dict[str, Any] = {}
    if model.input is not None:
        of_input[model.input.flag] = (str | None, option(_INPUT_HELP[model.input], "REGION|FILE"))
    shared = FitSource.model_fields.keys() - {"path"} - (set() if input_flag == "blood" else _OF_BLOOD)
    own = model.options.model_fields
    if taken := own.keys() & {"path", "output", "overwrite", *of_input, *shared}:
        raise InputError(f"its option {min(taken)!r} has the name of a flag that pgdk fit gives it already")
    required = [name for name, field in own.items() if field.is_required()]
    if not model.input_is_optional:
        required += of_input
    input_options = create_model("InputOptions", __base__=Options, **of_input)

    @with_flags(input_options, model.options, FitSource, only={*of_input, *own, *shared}, required=required)
    def command(path: _Input, output: _Output, overwrite: _Overwrite = False, **flags: Any) -> None:
        from ...fitting.run import run_fit

        source = FitSource.parse({"path": path} | {name: flags.get(name) for name in shared})
        options = {name: flags.get(name) for name in own}
        input_name = input_flag and flags.get(input_flag)
        outcome = run_fit(model, source, output, input_name=input_name, options=options, overwrite=overwrite)
        for remark in outcome.remarks:
            typer.echo(remark)
        _show_regions(outcome)
        _show_flag_counts(outcome)
        for note in outcome.notes:
            typer.echo(note)
        typer.echo(f"Wrote {output}")

    return command


def _is_shown(title: str, outcome: "FitOutcome") -> bool:
    """The terminal has room for the uncertainty of the main parameter only, and shows no error that does not hold."""
    if title.endswith(("_sd", "_osem")):
        return title.rpartition("_")[0] == outcome.fit.main_map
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
    if len(outcome.fit.regions) > _MOST_ROWS:
        typer.echo(f"... and {len(outcome.fit.regions) - _MOST_ROWS} more in regions.tsv")


def _show_flag_counts(outcome: "FitOutcome") -> None:
    counts = outcome.flag_counts()
    what = "curves" if outcome.fit.data.image is None else "voxels"
    typer.echo(
        f"Of {counts['curves']} {what}, {counts['not_fitted']} could not be fitted (flag 1), "
        f"{counts['on_bound']} ended on a bound (2) and {counts['poorly_determined']} are poorly determined (4)."
    )
    if counts["clipped"]:
        typer.echo(f"{counts['clipped']} rest on clipped values (8).")
    if counts["uncorrected"]:
        typer.echo(f"{counts['uncorrected']} lack a correction for motion or attenuation (16).")
