from pathlib import Path
from typing import Annotated

import typer

from ..flags import Overwrite


def command(
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write.")],
    counts: Annotated[float, typer.Option(help="Counts in the whole scan. The paper has 25e6 and 300e6.")] = 25e6,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the noise.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a scan of a 2D mouse, and write it with its true activity.

    It has 128 x 128 voxels of 0.776 mm, a blur of 1.5 mm, and 33 frames of 10 to 300 s.

    Example: pgdk simulate -o mouse --counts 300e6
    """
    from ...workflow.demo import SIMULATION_FILES, write_simulation

    write_simulation(output, counts=counts, seed=seed, overwrite=overwrite)
    typer.echo(f"Wrote {', '.join(SIMULATION_FILES)} in {output}")
