"""From image files to a denoised image, with its sidecar and its report."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError, noting_warnings, warn
from ..core.files import about, staged
from ..core.frames import Frames
from ..core.grid import Grid
from ..core.outputs import check_replaceable, is_among, locked
from ..core.version import VERSION
from ..io.image import DynamicImage, sidecar_path, write_nifti
from ..io.images.series import input_files
from ..io.outputs import check_image_output
from ..io.tables.poses import write_poses
from ..kernels.itepgd import ROUNDS_FILE
from ..kernels.kernel import Kernel
from ..kernels.mask import MASK_RULES
from ..readers.loading import is_nifti_folder, load_image
from .denoise import Denoised, denoise
from .motion import MOTION_WORDS, NO_CORRECTION
from .provenance import input_files as named_inputs
from .result import Result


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
    mask = settings.get("mask")
    guide_files = named_inputs({name: settings.get(name) for name in ("guide", "guide_transform")}).values()
    # A DICOM folder may hold an earlier result, which is no input.
    images = input_files([path for path in paths if not path.is_dir() or is_nifti_folder(path)])
    inputs = [*images, None if mask in MASK_RULES else mask, *guide_files]
    motion = settings.get("motion")
    poses_file = motion_path(output)
    if motion not in (None, *MOTION_WORDS):
        inputs.append(motion)
    with locked(output):
        check_image_output(output, overwrite=overwrite, inputs=inputs)
        report = report_path(output)
        earlier = [report.name] if output.exists() else []
        check_replaceable([report], overwrite=overwrite, written_before=earlier)
        writes_poses = motion not in (None, NO_CORRECTION) and not is_among(poses_file, inputs)
        if writes_poses:
            check_replaceable([poses_file], overwrite=overwrite, written_before=[poses_file.name] if earlier else [])
        if kernel_file is not None:
            _check_kernel_file(kernel_file, overwrite=overwrite, inputs=inputs)
        with noting_warnings() as noted:
            image = load_image(list(paths), **load_options)
            with about(paths[0]), _checkpoint_beside(output) as checkpoint:
                denoised = denoise(image, checkpoint=checkpoint, **settings)
        write_nifti(output, denoised.image, overwrite=overwrite)
        if kernel_file is not None:
            _write_kernel(kernel_file, denoised.kernel, overwrite=overwrite)
        if writes_poses:
            _write_poses(poses_file, denoised)
        elif earlier and poses_file.exists() and not is_among(poses_file, inputs):
            warn(f"{poses_file} belongs to the image that was replaced, not to this one")
        _write_report(report, image, denoised, source=paths[0], warnings=noted)
    return denoised


def report_path(output: Path) -> Path:
    """denoised.nii.gz has the report denoised_report.html."""
    return output.with_name(f"{sidecar_path(output).stem}_report.html")


def motion_path(output: Path) -> Path:
    """denoised.nii.gz has its poses in denoised_motion.tsv."""
    return output.with_name(f"{sidecar_path(output).stem}_motion.tsv")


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


def _write_poses(path: Path, denoised: Denoised) -> None:
    assert denoised.movement is not None
    with staged(path.parent) as stage:
        write_poses(stage / path.name, denoised.movement.poses, denoised.image.frames, denoised.movement.distances)


def _check_kernel_file(path: Path, *, overwrite: bool, inputs: Sequence[Any]) -> None:
    check_replaceable([path], overwrite=overwrite, inputs=inputs)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: the name of a kernel must end in .npz, or in .mat for MATLAB")


def _write_kernel(path: Path, kernel: Kernel, *, overwrite: bool) -> None:
    if path.suffix.lower() == ".mat":
        kernel.to_matlab(path, overwrite=overwrite)
    else:
        kernel.save(path, overwrite=overwrite)


def _write_report(path: Path, given: DynamicImage, denoised: Denoised, *, source: Path, warnings: list[str]) -> None:
    versions = {"pgdk-bridge": VERSION, "python": platform.python_version()}
    study = {"input": source.name, **denoised.settings, "versions": versions}
    try:
        from ..report.page import report_page  # Matplotlib is slow to import

        page = report_page(_as_result(given, denoised, warnings), study)
    except Exception as error:  # no fault in a picture may cost the image
        path.unlink(missing_ok=True)  # an earlier image's
        warn(f"the image is saved without {path.name}, which could not be made: {error!r}")
    else:
        with staged(path.parent) as stage:
            (stage / path.name).write_text(page, encoding="utf-8", errors="replace")


def _as_result(given: DynamicImage, denoised: Denoised, warnings: list[str]) -> Result:
    """What the report shows, with the input in the place of OSEM. Values that the input lacks are drawn as 0."""
    record: dict[str, Any] = {"warnings": warnings}
    frames = given.frames
    if frames is None:
        frames = Frames.parse(f"{given.data.shape[-1]}x1")
        record["timing"] = "The input has no timing, so each frame is drawn as 1 s."
    is_known = np.isfinite(given.data)
    return Result(
        image=np.where(is_known, denoised.image.data, 0),
        osem=np.where(is_known, given.data if denoised.realigned is None else denoised.realigned, 0),
        kernel=denoised.kernel,
        frames=frames,
        grid=Grid(given.data.shape[:3], np.linalg.norm(given.affine[:3, :3], axis=0), affine=given.affine),
        provider=None,
        settings=denoised.settings,
        record=record,
        guide=denoised.guide,
        sidecar=denoised.image.sidecar,
        agreement=denoised.agreement,
        movement=denoised.movement,
    )
