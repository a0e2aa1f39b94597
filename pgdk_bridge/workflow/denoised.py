"""What a denoising gives, and its files."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.acquisition import Acquisition
from ..core.arrays import Array, to_numpy
from ..core.errors import InputError, warn
from ..core.files import PathName, staged
from ..core.frames import Frames
from ..core.grid import Grid
from ..core.outputs import check_replaceable, is_among, locked
from ..core.rigid import has_moved
from ..core.version import VERSION
from ..io.image import DynamicImage, write_nifti
from ..io.outputs import check_image_output
from ..io.sidecars.harmless import harmless_part, harmless_text, name_dropped_keys
from ..io.sidecars.inheritance import sidecar_path
from ..io.tables.poses import write_poses
from ..io.text import read_json
from ..kernels.agreement import Agreement
from ..kernels.guide import Guide
from ..kernels.kernel import Kernel
from ..motion.movement import Movement
from .guide import write_guide_transform
from .provenance import image_files
from .reporting import sidecar_without_kernel, write_report


@dataclass(frozen=True, eq=False, kw_only=True)
class Denoised:
    """What `denoise` returns.

    Attributes
    ----------
    image
        The denoised frames, in the shape and the unit of the input. NaN marks what motion took out of a frame's view.
    noisy
        The input frames, realigned if motion was corrected.
    kernel
        The kernel that was learnt from them. The filter in space and time is no part of it.
    frames
        The timing in seconds; None if the input has none.
    grid
        Where the voxels are; None for an array without `voxel_size`.
    settings
        Every setting that was used.
    record
        The seconds that each step took, and the warnings.
    sidecar
        The input's PET-BIDS facts, and what was done to it.
    agreement
        Where the image differs most from the input; None if there are too few frames to test it.
    guide
        The MR or CT image as the report shows it, with `values` on the image's grid, and the `transform` (4, 4) in mm
        that it was moved by, if any. None if there was none.
    movement
        The poses that were found or given, corrected or not, as the report shows them. See `motion`.
    source
        The input as it was given, whose affine and space the saved image gets.
    inputs
        The files that were read, as far as they are known. `save` never replaces them.
    """

    image: Array
    noisy: Array
    kernel: Kernel
    frames: Frames | None
    grid: Grid | None
    settings: dict[str, Any]
    record: dict[str, Any]
    sidecar: dict[str, Any]
    agreement: Agreement | None
    guide: Guide | None
    movement: Movement | None
    source: DynamicImage
    inputs: tuple[Path, ...] = ()

    @property
    def motion(self) -> np.ndarray | None:
        """The poses that were corrected, of shape (n_frames, 4, 4), as in `Result.motion`; None if there are none."""
        return None if self.movement is None else self.movement.corrected_poses

    def __repr__(self) -> str:
        return f"Denoised({tuple(self.image.shape)})"

    def save(self, path: PathName, *, overwrite: bool = False) -> None:
        """Write the files of `pgdk denoise`: the image, its sidecar and its report.

        If motion was corrected, so are the poses and the realigned input, and if the guide was moved, its transform.

        Parameters
        ----------
        path
            The image, such as "denoised.nii.gz". The other files are named after it.
        overwrite
            Whether to replace an earlier result of that name.
        """
        save_denoised(self, Path(path), overwrite=overwrite)


def save_denoised(result: Denoised, path: Path, *, overwrite: bool, images: Sequence[Path] = ()) -> None:
    """`Denoised.save`. `images` are the files or folders that were denoised, if they are known."""
    report, poses = report_path(path), motion_path(path)
    with locked(path):
        moved = None if result.guide is None else result.guide.transform
        has_poses, has_guide = result.motion is not None, moved is not None
        check_outputs(path, overwrite=overwrite, inputs=result.inputs, has_poses=has_poses, has_guide=has_guide)
        if result.grid is None:
            warn("the voxel size is not known, so the image is saved with 1 mm voxels; give denoise a voxel_size")
        outdated = [file.name for file in _written_beside(path) if not is_among(file, result.inputs)]
        with staged(path.parent, replaces=outdated) as stage:
            versions = {"pgdk-bridge": VERSION, "python": platform.python_version()}
            study = {"input": images[0] if images else None, **result.settings, "versions": versions}
            sidecar = write_report(stage / report.name, result, study)
            sidecar = harmless_part(sidecar, own=sidecar.keys() - result.source.sidecar.keys())
            name_dropped_keys(result.source.sidecar, image_files(images), sidecar)

            def write(name: str, frames: Array, sidecar: dict[str, Any]) -> None:
                data = to_numpy(frames).reshape(result.source.data.shape)
                write_nifti(stage / name, replace(result.source, data=data, sidecar=sidecar))

            write(path.name, result.image, sidecar)
            if moved is not None and not is_among(guide_transform_path(path), result.inputs):
                write_guide_transform(stage / guide_transform_path(path).name, moved)
            if result.movement is None or result.motion is None:
                return
            if not is_among(poses, result.inputs):
                write_poses(stage / poses.name, result.motion, result.frames, result.movement.distances)
            if has_moved(result.motion).any():
                of_input = sidecar_without_kernel(sidecar, result.source.acquisition)
                write(realigned_path(path).name, result.noisy, harmless_part(of_input, own=sidecar))


def _written_beside(image: Path) -> list[Path]:
    """The files that the run which made this earlier image wrote beside it. Those that it read are the user's."""
    files = [report_path(image)]
    try:
        earlier = Acquisition.from_bids(read_json(sidecar_path(image)))
    except InputError:
        return files
    if earlier.motion_correction is not None:
        files += _files_of_motion(image)
    if "Transform" in (earlier.anatomical_guide or {}):
        files.append(guide_transform_path(image))
    return [file for file in files if harmless_text(file.name) not in str(earlier.denoising)]


def _files_of_motion(image: Path) -> list[Path]:
    return [motion_path(image), realigned_path(image), sidecar_path(realigned_path(image))]


def check_outputs(path: Path, *, overwrite: bool, inputs: Sequence[Path], has_poses: bool, has_guide: bool) -> None:
    """Refuse to save as `path` if that would replace anything but an earlier result of that name."""
    check_image_output(path, overwrite=overwrite, inputs=inputs)
    beside = [report_path(path)]
    if has_poses:
        poses, *realigned = _files_of_motion(path)
        beside += realigned if is_among(poses, inputs) else [poses, *realigned]
    if has_guide and not is_among(guide_transform_path(path), inputs):
        beside.append(guide_transform_path(path))
    earlier = [file.name for file in beside] if path.exists() else []
    check_replaceable(beside, overwrite=overwrite, inputs=inputs, written_before=earlier)


def report_path(image: Path) -> Path:
    """denoised.nii.gz has the report denoised_report.html."""
    return image.with_name(f"{sidecar_path(image).stem}_report.html")


def motion_path(image: Path) -> Path:
    """denoised.nii.gz has its poses in denoised_motion.tsv."""
    return image.with_name(f"{sidecar_path(image).stem}_motion.tsv")


def realigned_path(image: Path) -> Path:
    """denoised.nii.gz has its input, brought into one pose, in denoised_realigned.nii.gz."""
    stem = sidecar_path(image).stem
    return image.with_name(f"{stem}_realigned{image.name.removeprefix(stem)}")


def guide_transform_path(image: Path) -> Path:
    """denoised.nii.gz has the matrix that its guide was moved by in denoised_guide_transform.txt."""
    return image.with_name(f"{sidecar_path(image).stem}_guide_transform.txt")
