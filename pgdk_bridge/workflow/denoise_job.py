"""From image files to a denoised image, with its sidecar and its report."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import InputError, noting_warnings
from ..core.files import about
from ..core.outputs import check_replaceable, locked
from ..core.staging import saved_together
from ..kernels.itepgd import ROUNDS_FILE
from ..readers.loading import load_image
from .denoise import denoise
from .denoised import Denoised, check_outputs, save_denoised
from .inputs import NO_CORRECTION
from .provenance import image_files
from .provenance import input_files as named_inputs


def denoise_files(
    paths: Sequence[Path],
    output: Path,
    *,
    kernel_file: Path | None,
    overwrite: bool,
    settings: Mapping[str, Any],
    load_options: Mapping[str, Any],
) -> Denoised:
    """Denoise the image in `paths` into `output`, and write its report beside it.

    `settings` are the keywords of `denoise`, and `load_options` those of the image's reader.
    """
    inputs = (*image_files(paths), *named_inputs(settings).values())
    with locked(output), locked(kernel_file or output):
        has_poses, has_guide = settings.get("motion") != NO_CORRECTION, settings.get("guide") is not None
        check_outputs(output, overwrite=overwrite, inputs=inputs, has_poses=has_poses, has_guide=has_guide)
        if kernel_file is not None:
            check_replaceable([kernel_file], overwrite=overwrite, inputs=inputs)
            if kernel_file.suffix.lower() not in (".npz", ".mat"):
                raise InputError(f"{kernel_file}: the name of a kernel must end in .npz, or in .mat for MATLAB")
        with noting_warnings() as noted:
            image = load_image(list(paths), **load_options)
            with about(paths[0]), _checkpoint_beside(output) as checkpoint:
                result = denoise(image, checkpoint=checkpoint, **settings)
        result = replace(result, inputs=inputs, record=result.record | {"warnings": noted})
        with saved_together():
            save_denoised(result, output, overwrite=overwrite, images=paths)
            if kernel_file is not None:
                write = result.kernel.to_matlab if kernel_file.suffix.lower() == ".mat" else result.kernel.save
                write(kernel_file, overwrite=overwrite)
    return result


@contextmanager
def _checkpoint_beside(output: Path) -> Iterator[Path]:
    """The folder for the kernel's finished rounds. It stays only after an interrupted build."""
    folder = output.with_name(f"{output.name}.checkpoint")
    try:
        yield folder
        for abandoned in folder.glob(ROUNDS_FILE.format(identity="*")):  # of other frames or settings
            abandoned.unlink()
    finally:
        with suppress(OSError):
            folder.rmdir()
