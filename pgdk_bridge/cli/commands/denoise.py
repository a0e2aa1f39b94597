from pathlib import Path
from typing import Annotated, Any

import typer

from ...readers.registry import reader_option_names, reader_option_sets
from ...recon.recipe import DENOISING_OPTIONS
from ...recon.settings import option_sets
from ..flags import Overwrite, with_flags


def build_command() -> Any:
    """The command, with the flags of itePGDK and those that the readers offer for it."""
    names = [*DENOISING_OPTIONS, *reader_option_names("denoise")]
    return with_flags(*option_sets(), *reader_option_sets(), only=names)(_denoise)


def _denoise(
    images: Annotated[
        list[Path],
        typer.Argument(
            metavar="IMAGE...", help="A 4D image or a DICOM folder; or a file per frame or run, or their folder."
        ),
    ],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="OUT.nii.gz", help="The denoised image.")],
    save_kernel: Annotated[
        Path | None, typer.Option(metavar="K.npz", help="Also save the kernel; a .mat name saves it for MATLAB.")
    ] = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Denoise reconstructed frames with itePGDK, without raw data.

    Rigid motion between the frames is corrected first. The unit, the affine and the sidecar are kept.
    A report beside the output shows whether the result still agrees with the input.

    Example: pgdk denoise pet.nii.gz -o denoised.nii.gz --save-kernel K.npz
    """
    from ...workflow.denoise_job import denoise_files
    from ...workflow.denoised import guide_transform_path, realigned_path, report_path
    from ...workflow.jobs import reconstruction_settings

    settings = reconstruction_settings({name: value for name, value in options.items() if name in DENOISING_OPTIONS})
    load_options = {name: value for name, value in options.items() if name not in DENOISING_OPTIONS}
    denoised = denoise_files(
        images, output, kernel_file=save_kernel, overwrite=overwrite, settings=settings, load_options=load_options
    )
    typer.echo(f"The mask has {denoised.kernel.settings['mask_voxels']} of {denoised.image[..., 0].size} voxels")
    if denoised.movement is not None and denoised.movement.source is not None:
        typer.echo(denoised.movement.correction())
    if denoised.guide is not None and denoised.guide.moved_by:
        typer.echo(f"The guide was moved by {denoised.guide.moved_by} onto the PET: see {guide_transform_path(output)}")
    typer.echo(f"Wrote {output}")
    if denoised.motion is not None and realigned_path(output).exists():
        typer.echo(f"Take regions and input functions from {realigned_path(output)}, not from the input")
    if report_path(output).exists():
        typer.echo(f"Look at {report_path(output)}")
