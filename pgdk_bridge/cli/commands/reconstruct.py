from pathlib import Path
from typing import Annotated, Any

import typer

from ...workflow.study_file import study_option_sets
from ..flags import Overwrite, with_flags


def build_command() -> Any:
    """The command, with the flags of every installed method and reader."""
    return with_flags(*study_option_sets())(_reconstruct)


def _reconstruct(
    scan: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A scan archive, a scanner's raw data or a study YAML.")
    ],
    output: Annotated[Path | None, typer.Option("-o", "--output", metavar="DIR", help="The result folder.")] = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Reconstruct a dynamic scan.

    Lengths are in mm and times in seconds. An interrupted run goes on where it stopped when the same command is given
    again.

    Example: pgdk reconstruct scan.npz --psf 1.5 -o result
    """
    from ...recon.held_out import verdicts
    from ...recon.methods import METHODS
    from ...workflow.jobs import reconstruct_file

    result, folder = reconstruct_file(scan, output, overwrite=overwrite, **options)
    record = result.record
    typer.echo(f"{result.settings['method']} on {len(result.frames)} frames, projected by {result.provider}")
    typer.echo(record["resolution_model"])
    if "mask_voxels" in record:
        typer.echo(f"The mask has {record['mask_voxels']} voxels and {record['counts_in_mask']:.1%} of the counts")
    if "motion_correction" in record:
        typer.echo(f"{record['motion_correction']}. The poses are in motion.tsv")
    if result.guide is not None and result.guide.moved_by:
        typer.echo(f"The guide was moved by {result.guide.moved_by} onto the PET: see guide_transform.txt")
    if "held_out" in record:
        for sentence in verdicts(record["held_out"], METHODS[result.settings["method"]].TITLE):
            typer.echo(sentence)
    if result.replicates is not None:
        typer.echo(
            f"pet_sd.nii.gz is the standard deviation over {len(result.replicates)} replicates: spread, not bias"
        )
    typer.echo(f"Wrote {folder}")
