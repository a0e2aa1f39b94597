"""From a file to a result folder."""

from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.files import existing_file
from ..recon.checkpoint import Checkpoint
from ..recon.scan import Scan
from ..recon.settings import Resources, Settings
from .load import load
from .options import LoadOptions
from .reconstruct import reconstruct
from .result import Result, check_result_folder
from .study_file import is_study_file, read_study


def reconstruct_file(path: Path, output: Path | None, *, overwrite: bool, **options: Any) -> tuple[Result, Path]:
    """Reconstruct a scan or a study file into the folder `output`. `options` win over those of a study file."""
    if is_study_file(existing_file(path)):
        study = read_study(path)
        path, output, options = study.input, output or study.output, study.options | options
    if output is None:
        raise InputError("say where the result goes: -o FOLDER")
    settings = Settings.pick(options).given() | Resources.pick(options).given()
    check_result_folder(output, overwrite=overwrite)
    scan = load(path, **LoadOptions.pick(options).given())
    if not isinstance(scan, Scan):
        raise InputError(f"{path}: this is an image, not raw data; `pgdk denoise` takes images")
    checkpoint = checkpoint_folder(output)
    result = reconstruct(scan, checkpoint=checkpoint, **settings)
    result.save(output, overwrite=overwrite)
    Checkpoint(checkpoint).clear()
    return result, output


def checkpoint_folder(output: Path) -> Path:
    """Beside a new result folder, so that it appears only when it is whole; inside one that exists."""
    output = output.resolve()
    beside = output.parent / f"{output.name}.checkpoint"
    return output / ".checkpoint" if output.is_dir() and not beside.is_dir() else beside
