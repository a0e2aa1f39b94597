"""What a reconstruction gives, and its folder."""

import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..core.acquisition import Acquisition
from ..core.arrays import Array, to_numpy
from ..core.bids_keys import timing_keys
from ..core.errors import warn
from ..core.files import PathName, staged
from ..core.frames import Frames
from ..core.grid import Grid
from ..core.outputs import check_replaceable, is_among, locked
from ..core.paths import with_names_only, with_relative_paths
from ..core.version import VERSION
from ..io.image import DynamicImage, write_nifti, write_volume
from ..io.tables.poses import write_poses
from ..io.yaml_file import write_yaml
from ..kernels.agreement import Agreement
from ..kernels.guide import Guide
from ..kernels.kernel import Kernel
from ..motion.movement import Movement
from ..operators.providers import candidates
from ..operators.providers.interface import Unavailable
from ..recon.methods import METHODS
from ..recon.replicates import standard_deviation
from .guide import write_guide_transform
from .provenance import input_files, named_files
from .reporting import sidecar_without_kernel, write_report
from .result_folder import (
    FRAMES_FILE,
    GUIDE_FILE,
    GUIDE_TRANSFORM_FILE,
    HELD_OUT_FILE,
    KERNEL_FILE,
    MASK_FILE,
    MOTION_FILE,
    REPLICATES_FOLDER,
    SPREAD_FILES,
    check_result_folder,
    earlier_files,
    files_of_run,
    replicate_file,
)
from .study_file import FORMAT_VERSION

_SPREAD_DESCRIPTION = (
    "The standard deviation over reconstructions of resampled counts. It is the spread that repeating the scan would "
    "show, and says nothing of bias."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What `reconstruct` returns.

    Attributes
    ----------
    image
        The frames by the chosen method: activity, of shape (*image_shape, n_frames). NaN marks what motion took out
        of a frame's view.
    osem
        The same frames by OSEM, in the same pose, to compare with.
    kernel
        The kernel; None for the method "osem".
    frames
        The start and duration of each frame, in seconds.
    grid
        Where the voxels are; None if the projector does not say.
    provider
        The name of the library that projected.
    settings
        Every setting that was used, as keywords of `reconstruct`.
    record
        The counts, subsets and updates of each frame, the seconds that each stage took, and the warnings.
    sidecar
        The PET-BIDS facts that are saved beside the image, such as "Units".
    source
        The file and the options that `load` made the scan from; None for a scan made in Python.
    projection
        Who computed the projections, where the provider's name does not say it all.
    replicates
        The whole job repeated on resampled counts, as a read-only NumPy array on disk, of shape (n, *image.shape); None
        unless `replicates=n` was asked for. Their spread along axis 0 is that of repeating the scan. It is not bias.
    guide
        The MR or CT image as the report shows it, with `values` on the image's grid, and the `transform` (4, 4) in mm
        that it was moved by, if any. None if there was none.
    sha256
        The hash of each file that the run read, by option.
    agreement
        Where the image differs most from OSEM, as the report shows it; None if it was not tested.
    movement
        The poses that were found or given, corrected or not, as the report shows them. See `motion`.
    """

    image: Array
    osem: Array
    kernel: Kernel | None
    frames: Frames
    grid: Grid | None
    provider: str | None
    settings: dict[str, Any]
    record: dict[str, Any]
    sidecar: dict[str, Any]
    source: tuple[Path, dict[str, Any]] | None = None
    projection: str | None = None
    replicates: np.ndarray | None = None
    guide: Guide | None = None
    sha256: dict[str, str] = field(default_factory=dict)
    agreement: Agreement | None = None
    movement: Movement | None = None

    @property
    def motion(self) -> np.ndarray | None:
        """The poses that were corrected, of shape (n_frames, 4, 4); None if no motion was corrected.

        Each matrix takes a point of `image` and `osem` to where it was in that frame, in the mm of `grid.affine`.
        """
        return None if self.movement is None else self.movement.corrected_poses

    @property
    def noisy(self) -> Array:
        """`osem`, under the name that it has in a `Denoised`."""
        return self.osem

    def __repr__(self) -> str:
        return f"Result({self.settings['method']}, {tuple(self.image.shape)})"

    def save(self, folder: PathName, *, overwrite: bool = False) -> None:
        """Write the result folder: the images as NIfTI, the sidecar, the kernel, the report and run.yaml.

        Parameters
        ----------
        folder
            It is made if it does not exist. Other files in it are left alone.
        overwrite
            Whether to replace an earlier result in the folder. No other file is ever replaced.
        """
        save_result(self, Path(folder), overwrite=overwrite)


def save_result(
    result: Result, folder: Path, *, overwrite: bool, bids: Mapping[str, Any] | None = None
) -> DynamicImage:
    """`Result.save`, which returns what pet.nii.gz holds. `bids` holds the BIDS options of the run, for its record."""
    raw_data, load_options = result.source or (None, {})
    options: dict[str, Any] = {"input": raw_data} | load_options | result.settings | dict(bids or {})
    inputs = input_files(options)
    names = files_of_run(result.settings)
    grid = result.grid or _made_up_grid(result)
    with locked(folder):
        check_result_folder(folder, overwrite=overwrite, names=names, inputs=inputs)
        earlier = earlier_files(folder)
        # What this run read stays as it is, such as the mask of the run that it repeats.
        still_needed = [name for name in earlier if is_among(folder / name, inputs.values())]
        with staged(folder, replaces=set(earlier).difference(still_needed)) as stage:
            study = _study(result, options, stage, grid)
            of_options = [folder / file.name for file in stage.iterdir()]
            check_replaceable(of_options, overwrite=overwrite, inputs=inputs.values(), written_before=earlier)
            sidecar = with_names_only(write_report(stage / "report.html", result, study))
            image = _write_images(result, sidecar, stage, grid)
            if result.kernel is not None and not is_among(folder / KERNEL_FILE, inputs.values()):
                result.kernel.save(stage / KERNEL_FILE)
            movement = result.movement
            if movement is not None and movement.source and not is_among(folder / MOTION_FILE, inputs.values()):
                write_poses(stage / MOTION_FILE, movement.poses, result.frames, movement.distances)
            moved = None if result.guide is None else result.guide.transform
            if moved is not None and not is_among(folder / GUIDE_TRANSFORM_FILE, inputs.values()):
                write_guide_transform(stage / GUIDE_TRANSFORM_FILE, moved)
            if "held_out" in result.record:
                _write_held_out(stage / HELD_OUT_FILE, result.frames, result.record["held_out"]["frames"])
            written = [file.relative_to(stage).as_posix() for file in stage.rglob("*") if file.is_file()]
            files = sorted({*written, *still_needed, "run.yaml"})
            write_yaml(
                stage / "run.yaml", with_relative_paths(study, folder) | {"sha256": result.sha256, "files": files}
            )
    return image


def _write_images(result: Result, sidecar: dict[str, Any], stage: Path, grid: Grid) -> DynamicImage:
    def volumes(images: Array) -> np.ndarray:
        return to_numpy(images).reshape(*grid.volume_shape, -1)

    if result.replicates is not None:
        count = {"Replicates": len(result.replicates)}
        sidecar = sidecar | count
        (stage / REPLICATES_FOLDER).mkdir()
        for number, replicate in enumerate(result.replicates):
            write_volume(stage / replicate_file(number), volumes(replicate), grid.affine)
        spread = volumes(standard_deviation(result.replicates))
        facts = {"Description": _SPREAD_DESCRIPTION, "Units": sidecar.get("Units")} | count
        write_nifti(stage / SPREAD_FILES[0], DynamicImage(spread, grid.affine, result.frames, facts))
    image = DynamicImage(volumes(result.image), grid.affine, result.frames, sidecar)
    write_nifti(stage / "pet.nii.gz", image)
    of_osem = sidecar_without_kernel(sidecar, Acquisition(recon_method=METHODS["osem"].TITLE))
    write_nifti(stage / "osem.nii.gz", replace(image, data=volumes(result.osem), sidecar=of_osem))
    return image


def _write_held_out(path: Path, frames: Frames, scores: Mapping[str, list[float]]) -> None:
    rows = np.transpose([np.arange(len(frames)), frames.start, frames.duration, *map(np.array, scores.values())])
    np.savetxt(
        path, rows, "%.12g", "\t", header="\t".join(["frame", "frame_start", "frame_duration", *scores]), comments=""
    )


def _made_up_grid(result: Result) -> Grid:
    warn("the projector has no grid, so the image is saved with 1 mm voxels; give as_operator a grid=Grid(...)")
    return Grid(tuple(result.image.shape[:-1]), 1.0)


def _study(result: Result, options: dict[str, Any], stage: Path, grid: Grid) -> dict[str, Any]:
    """A study file that repeats this run. Options that were objects are written beside it."""
    if isinstance(options.get("guide"), np.ndarray):
        write_volume(stage / GUIDE_FILE, options["guide"].reshape(grid.volume_shape), grid.affine)
        options = options | {"guide": GUIDE_FILE}
    plain = {name: _plain(value, stage, grid) for name, value in (options | named_files(options)).items()}
    if isinstance(options.get("motion"), np.ndarray):
        plain["motion"] = MOTION_FILE
    past = {"provider": result.provider, "versions": _versions(result), "record": result.record}
    return {"format_version": FORMAT_VERSION} | plain | with_names_only(past)


def _versions(result: Result) -> dict[str, str]:
    versions = {"pgdk-bridge": VERSION, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("numpy", "scipy", "numba")}
    with suppress(KeyError, Unavailable):  # the projector may be none of ours
        versions["projector"] = candidates()[result.provider or ""]().description
    if result.projection:
        versions["projection"] = result.projection
    return versions


def _plain(value: Any, stage: Path, grid: Grid) -> Any:
    """An option as a plain value or a `Path`. An object is written to a file in `stage`, and named."""
    if isinstance(value, Kernel):
        return KERNEL_FILE
    if isinstance(value, Frames):
        (stage / FRAMES_FILE).write_text(json.dumps(timing_keys(value)), encoding="utf-8")
        return FRAMES_FILE
    if isinstance(value, np.ndarray) and value.dtype == bool:
        write_volume(stage / MASK_FILE, value.reshape(grid.volume_shape), grid.affine)
        return MASK_FILE
    if isinstance(value, PathLike) or (isinstance(value, str) and Path(value).is_absolute()):
        return Path(value)
    if isinstance(value, tuple | list):
        return [_plain(item, stage, grid) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
