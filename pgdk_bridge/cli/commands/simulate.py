from pathlib import Path
from typing import Annotated, Any

import typer

from ...core.errors import InputError
from ...core.staging import undo_interrupted_saves
from ..flags import Overwrite


def command(
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write.")],
    counts: Annotated[float, typer.Option(help="Counts in the whole scan. The paper has 25e6 and 300e6.")] = 25e6,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the noise.")] = 0,
    inveon: Annotated[
        str | None, typer.Option(metavar="mouse|cylinder|rat", help="Write this 3D phantom as a study in Inveon files.")
    ] = None,
    scanner: Annotated[
        str | None,
        typer.Option(metavar="small|inveon", help="With --inveon: a small made-up scanner (default), or the Inveon."),
    ] = None,
    overwrite: Overwrite = False,
    petsird: Annotated[
        str | None, typer.Option(metavar="brain", help="Write an FDG brain scan with time of flight as PETSIRD.")
    ] = None,
    energy_window: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="In keV. Default: 350 650, and 425 650 with --petsird."),
    ] = None,
    unscattered: Annotated[
        bool, typer.Option("--unscattered", help="Also write the same list mode without its scattered events.")
    ] = False,
) -> None:
    """Simulate a scan, and write it with its true activity.

    The default is a 2D mouse of 128 x 128 voxels of 0.776 mm, with a blur of 1.5 mm and 33 frames of 10 to 300 s.
    With --inveon it is 3D: list mode, sinograms, corrections and images, of 0.8 GB (2.5 GB with --scanner inveon).
    With --petsird it is a human head in 18 frames, with its mu map and blood samples; that needs the extra `petsird`.

    Example: pgdk simulate -o mouse --counts 300e6
    """
    from ...workflow import simulate_study

    undo_interrupted_saves(output)
    settings: dict[str, Any] = {"counts": counts, "seed": seed, "overwrite": overwrite}
    photons: dict[str, Any] = {"energy_window": energy_window, "unscattered": unscattered}
    if inveon is not None and petsird is not None:
        raise InputError("give --inveon or --petsird, not both")
    if inveon is not None:
        scan = simulate_study.simulate_inveon_study(output, inveon, scanner or "small", **settings, **photons)
        if inveon != "mouse":
            typer.echo(f"The cylinder holds {scan.activity:.6g} Bq/mL at the start of the scan")
    elif scanner is not None:
        raise InputError("--scanner needs --inveon mouse, cylinder or rat")
    elif petsird is not None:
        scan = simulate_study.simulate_petsird_study(output, petsird, **settings, **photons)
    elif any(photons.values()):
        raise InputError("--energy-window and --unscattered need --inveon or --petsird: the 2D scan has no photons")
    else:
        from ...workflow.demo import SIMULATION_FILES, write_simulation  # slow: it loads the whole reconstruction

        write_simulation(output, **settings)
        typer.echo(f"Wrote {', '.join(SIMULATION_FILES)} in {output}")
        return
    typer.echo(f"The scatter fraction is {scan.scatter_fraction:.1%}")
    typer.echo(f"Wrote {output}; next: pgdk reconstruct {output / f'{inveon or petsird}.yaml'} -o result")
