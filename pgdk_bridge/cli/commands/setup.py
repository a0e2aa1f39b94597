"""`pgdk setup`."""

from typing import Annotated

import typer


def command(
    channel: Annotated[str, typer.Option(help="The conda channel, or the address of a mirror of it.")] = "conda-forge",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Download even if parallelproj is here.")] = False,
) -> None:
    """Get libparallelproj, the projector library, into your data folder. Needs no conda.

    This is the only command that downloads anything. It exits with 1 if the library cannot be had; projections then
    use the portable fallback.

    Example: pgdk setup
    """
    from ...operators import providers
    from ...operators.providers.install import install_library
    from ...operators.providers.interface import Unavailable

    def working() -> list[str]:
        found = providers.survey()
        return [p.description for name, p in found.items() if name != "portable" and not isinstance(p, Unavailable)]

    if not overwrite and (present := working()):
        typer.echo(f"{present[0]} is here already.")
        return
    try:
        path = install_library(channel=channel)
    except Unavailable as error:
        typer.echo(f"libparallelproj was not installed: {error}.", err=True)
        typer.echo(f"Projections use {next(iter(working()), 'the portable fallback')}.", err=True)
        raise typer.Exit(1) from None
    library = providers.survey()["libparallelproj"]
    if isinstance(library, Unavailable):
        typer.echo(f"Installed {path}, but it is not in use: {library}.", err=True)
        raise typer.Exit(1)
    typer.echo(f"Installed {path}. Projections use {working()[0]}.")
