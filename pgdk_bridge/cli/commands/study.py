from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..flags import Overwrite

if TYPE_CHECKING:
    from ...study.table import ScoreTable

_FOLDER = Path("pgdk-study")


def command(
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder of results.")] = _FOLDER,
    quick: Annotated[bool, typer.Option("--quick", help="A phantom of half the size, and 3 realisations.")] = False,
    realisations: Annotated[
        int | None,
        typer.Option(metavar="N", help="Noise realisations. Default: 10 per count level, and 5 for the sweeps."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seed of the noise.")] = 0,
    threads: Annotated[
        int | None, typer.Option(metavar="N", help="Scans to work on at once, one core each. Default: all cores.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Repeat the simulation study of the itePGDK paper, and check its claims.

    A 2D mouse is scanned at 25 and 300 million counts and reconstructed with OSEM, Kernel, DeepKernel, PGDK and itePGDK
    at the paper's settings, and with this program's default. Five filters of the OSEM frames stand beside them, tuned
    against the truth. Further scans test how much of a small region's change is kept. The folder gets tables (TSV)
    and figures. After an interruption, the same command goes on where it stopped.

    Example: pgdk study --quick -o my-study
    """
    from ...study.plan import FULL, QUICK
    from ...study.run import run_study

    plan = replace(QUICK if quick else FULL, seed=seed)
    if realisations is not None:
        plan = replace(plan, realisations=realisations, sweep_realisations=realisations)
    tables = run_study(output, plan, threads=threads, overwrite=overwrite)

    _print_errors(tables["summary"])
    _print_changes(tables["changes"])
    verdicts = Counter(row["verdict"] for row in tables["claims"])
    typer.echo("The paper's claims: " + ", ".join(f"{n} {verdict}" for verdict, n in verdicts.most_common()))
    typer.echo(f"Tables and figures are in {output}")


def _print_errors(summary: "ScoreTable") -> None:
    """Print a row for each method, and a column for each count level and frame length."""
    typer.echo("Mean squared error of the organs in dB, and their bias (lower is better)")
    _print_row("", (f"{row['counts'] / 1e6:g}M, {row['frame_s']:g} s" for row in summary.where(method="OSEM")))
    for method in summary.distinct("method"):
        rows = summary.where(method=method)
        _print_row(method, (f"{row['organs_mse_db']:.1f} {row['organs_bias_percent']:3.0f}%" for row in rows))


def _print_changes(changes: "ScoreTable") -> None:
    """Print a row for each method and tuning, and a column for each count level and change."""
    typer.echo("Share of a small region's true change that is shown, with its standard error")
    _print_row("", (f"{row['counts'] / 1e6:g}M, {row['change']}" for row in changes.where(method="OSEM")))
    for method in changes.distinct("method"):
        for aim in changes.where(method=method).distinct("tuned_for"):
            rows = changes.where(method=method, tuned_for=aim)
            cells = (f"{row['shown_percent']:.0f}% ({row['standard_error_percent']:.0f})" for row in rows)
            _print_row(method if aim is None else f"{method} for {aim}", cells)


def _print_row(name: str, cells: Iterable[str]) -> None:
    typer.echo(f"{name:24}" + "".join(f"{cell:>14}" for cell in cells))
