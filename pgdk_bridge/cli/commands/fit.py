"""pgdk fit: parametric maps."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

if TYPE_CHECKING:
    from ...workflow.fit_output import Outcome

command = typer.Typer(
    no_args_is_help=True,
    help="Fit a kinetic model to an image or a table of curves. Times are in seconds and rates per minute.\n\n"
    "Example: pgdk fit srtm2 result --atlas atlas.nii.gz --reference 8,47 -o bp",
)

_REGION = "a NIfTI mask, labels or names in --atlas (8,47), or columns of the table"
_MOST_ROWS = 30

Input = Annotated[
    Path, Argument(metavar="INPUT", help="A result folder, a 4D NIfTI, an Inveon image or a table of curves.")
]
Output = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for maps, tables and the picture.")]
Mask = Annotated[Path | None, Option(help="The voxels to fit. Default: the atlas, or else all with activity.")]
Atlas = Annotated[Path | None, Option(help="A NIfTI of labels, for the table of regions and to name the input.")]
Timing = Annotated[
    str | None, Option(metavar="SPEC|FILE", help="Frame timing: count x seconds (12x10,3x20), or a timing file.")
]
TimeUnit = Annotated[str | None, Option(metavar="s|min", help="The unit of time in a table that states none.")]
Until = Annotated[float | None, Option(metavar="S", help="Fit only the frames that end by this time, in seconds.")]
Units = Annotated[str | None, Option(help="The unit of activity where INPUT states none, such as Bq/mL.")]
Decay = Annotated[
    bool | None,
    Option("--decay-corrected/--not-decay-corrected", help="Needed where INPUT does not say, as in every table."),
]
HalfLife = Annotated[float | None, Option(metavar="S", help="In seconds, to correct for decay or weight by counts.")]
Weights = Annotated[str, Option(help="Frame weights: duration, uniform, counts, or a column of the table.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier fit in the folder.")]
Range = tuple[float, float] | None


@command.command()
def srtm2(
    path: Input,
    output: Output,
    reference: Annotated[str, Option(metavar="REGION", help=f"The reference region: {_REGION}.")],
    k2prime: Annotated[float | None, Option(help="The reference's efflux rate per minute. Default: estimated.")] = None,
    k2a_range: Annotated[Range, Option(metavar="LOW HIGH", help="Per minute. Default: 0.001 2.")] = None,
    mask: Mask = None,
    atlas: Atlas = None,
    frames: Timing = None,
    time_unit: TimeUnit = None,
    until: Until = None,
    units: Units = None,
    decay_corrected: Decay = None,
    half_life: HalfLife = None,
    weights: Weights = "duration",
    overwrite: Overwrite = False,
) -> None:
    """Binding potential against a reference region, by SRTM2.

    Example: pgdk fit srtm2 result --reference cerebellum.nii.gz --mask brain.nii.gz -o bp
    """
    options = dict(locals())
    from ...workflow.fit import run_srtm2
    from ...workflow.fit_data import FitSource

    source = FitSource(**{name: options.pop(name) for name in FitSource.__dataclass_fields__})
    outcome = run_srtm2(source, **options)
    typer.echo(f"k2prime: {outcome.settings['k2prime']:.4g} per minute ({outcome.settings['k2prime_rule']})")
    _show(outcome, output)


@command.command()
def aath(
    path: Input,
    output: Output,
    blood: Annotated[
        str, Option(metavar="REGION|FILE", help=f"Whole blood: a PET-BIDS blood file or other table, {_REGION}.")
    ],
    blood_units: Annotated[
        str | None, Option(help="The unit of a blood file that states none, such as kBq/mL.")
    ] = None,
    delay_range: Annotated[
        Range, Option(metavar="LOW HIGH", help="In seconds. Default: 0 16, or -16 16 with a blood file.")
    ] = None,
    transit_range: Annotated[Range, Option(metavar="LOW HIGH", help="In seconds. Default: 1 16.")] = None,
    k2_range: Annotated[Range, Option(metavar="LOW HIGH", help="Per minute. Default: 0.006 3.")] = None,
    mask: Mask = None,
    atlas: Atlas = None,
    frames: Timing = None,
    time_unit: TimeUnit = None,
    until: Until = None,
    units: Units = None,
    decay_corrected: Decay = None,
    half_life: HalfLife = None,
    weights: Weights = "duration",
    overwrite: Overwrite = False,
) -> None:
    """Blood flow and K1 in mL/min/cm^3 from frames of 1 to 2 s, by AATH.

    Example: pgdk fit aath result --blood left_ventricle.nii.gz --mask brain.nii.gz -o flow
    """
    options = dict(locals())
    from ...workflow.fit import run_aath
    from ...workflow.fit_data import FitSource

    source = FitSource(**{name: options.pop(name) for name in FitSource.__dataclass_fields__})
    _show(run_aath(source, **options), output)


def _show(outcome: "Outcome", output: Path) -> None:
    from ...workflow.fit_output import cell_text

    columns = [
        [title, *(cell_text(value, 4) for value in values[:_MOST_ROWS])]
        for title, values in outcome.region_columns().items()
        if not title.startswith("voxels")
    ]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        typer.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    if len(outcome.regions) > _MOST_ROWS:
        typer.echo(f"... and {len(outcome.regions) - _MOST_ROWS} more in regions.tsv")
    counts = outcome.flag_counts()
    typer.echo(
        f"Of {counts['curves']} {'voxels' if outcome.voxels else 'curves'}, {counts['not_fitted']} could not be fitted "
        f"(flag 1), {counts['on_bound']} ended on a bound (2) "
        f"and {counts['poorly_determined']} are poorly determined (4)."
    )
    typer.echo(f"Wrote {output}")
