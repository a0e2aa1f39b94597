"""The files of a result folder: which a run writes, which an earlier run wrote, and whether they may be replaced."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.files import PathName
from ..core.outputs import check_replaceable, is_among
from ..io.outputs import check_sidecar_is_free
from ..io.yaml_file import read_yaml
from ..recon.methods import DEFAULT_METHOD, METHODS
from .inputs import NO_CORRECTION
from .uncertainty import UncertaintyOptions

RESULT_FILES = ("pet.nii.gz", "pet.json", "osem.nii.gz", "osem.json", "kernel.npz", "report.html", "run.yaml")
KERNEL_FILE = "kernel.npz"
MASK_FILE = "run-mask.nii.gz"
GUIDE_FILE = "run-guide.nii.gz"
GUIDE_TRANSFORM_FILE = "guide_transform.txt"
FRAMES_FILE = "run-frames.json"
SPREAD_FILES = ("pet_sd.nii.gz", "pet_sd.json")
HELD_OUT_FILE = "held_out.tsv"
MOTION_FILE = "motion.tsv"
REPLICATES_FOLDER = "replicates"
_FIXED_NAMES = (
    *(*RESULT_FILES, MASK_FILE, GUIDE_FILE, FRAMES_FILE),
    *(*SPREAD_FILES, HELD_OUT_FILE, MOTION_FILE, GUIDE_TRANSFORM_FILE),
)


def replicate_file(number: int) -> str:
    """The name of a replicate's image within the result folder."""
    return f"{REPLICATES_FOLDER}/replicate-{number:03d}.nii.gz"


def files_of_run(settings: Mapping[str, Any]) -> list[str]:
    """The names of the files that a run with these settings writes."""
    names = list(RESULT_FILES)
    method = settings.get("method") or DEFAULT_METHOD
    if method in METHODS and METHODS[method].build_kernel is None:
        names.remove(KERNEL_FILE)
    uncertainty = UncertaintyOptions.pick(settings)
    if uncertainty.replicates:
        names += [*SPREAD_FILES, *map(replicate_file, range(uncertainty.replicates))]
    if uncertainty.held_out_share:
        names.append(HELD_OUT_FILE)
    if str(settings.get("motion")) != NO_CORRECTION:
        names.append(MOTION_FILE)
    if settings.get("guide") is not None:
        names.append(GUIDE_TRANSFORM_FILE)
    return names


def earlier_files(folder: Path) -> list[str]:
    """The files that the folder's run.yaml lists. Without such a list, the folder holds no result to replace."""
    try:
        listed = read_yaml(folder / "run.yaml").get("files")
    except (InputError, OSError):
        return []
    # A record that was edited must not be able to have any other file removed.
    return [name for name in map(str, listed) if _is_name_of_a_result(name)] if isinstance(listed, list) else []


def check_result_folder(
    folder: PathName,
    *,
    overwrite: bool,
    names: Collection[str] = RESULT_FILES,
    inputs: Mapping[str, Path] | None = None,
) -> None:
    """Refuse a folder that cannot be written, or in which anything but an earlier result would be replaced.

    The run writes the files with these `names`, and reads the `inputs`, by option. The folder's own kernel.npz,
    motion.tsv and guide_transform.txt, if they are inputs, simply stay there.
    """
    folder = Path(folder)
    inputs = inputs or {}
    if folder.is_file():
        raise InputError(f"{folder}: this is a file, but the result is a folder")
    own = {KERNEL_FILE: "kernel", MOTION_FILE: "motion", GUIDE_TRANSFORM_FILE: "guide_transform"}
    names = [name for name in names if not (name in own and is_among(folder / name, [inputs.get(own[name])]))]
    check_sidecar_is_free(folder / "pet.nii.gz")
    check_replaceable(
        [folder / name for name in names],
        overwrite=overwrite,
        inputs=inputs.values(),
        written_before=[Path(name).name for name in earlier_files(folder)],
    )


def _is_name_of_a_result(name: str) -> bool:
    return name in _FIXED_NAMES or re.fullmatch(rf"{REPLICATES_FOLDER}/replicate-\d+\.nii\.gz", name) is not None
