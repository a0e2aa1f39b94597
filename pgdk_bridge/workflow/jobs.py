"""From a file to a result folder."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import InputError, noting_warnings, warn
from ..core.files import existing_file
from ..core.outputs import locked
from ..core.staging import saved_together, undo_interrupted_saves
from ..core.version import VERSION
from ..io.image import DynamicImage, without_replicates
from ..io.options import BidsOptions
from ..io.sidecars.bids import Dataset, read_facts
from ..readers.loading import load
from ..readers.registry import options_for_reader
from ..recon.execution.checkpoint import Checkpoint
from ..recon.settings import governed_by_preset
from ..scans.scan import Scan
from .provenance import input_files, input_hashes, warn_of_changed_inputs
from .reconstruct import reconstruct
from .result import Result, save_result
from .result_folder import check_result_folder, files_of_run
from .study_file import Study, is_study_file, read_study, reconstruct_option_sets
from .subjects import subjects_result_folder

# Stand-ins for what the reconstruction will add to the sidecar, so that other facts are asked for before it runs.
_FROM_ANY_RUN = {
    "Units": "?",
    "ReconMethodName": "?",
    "ReconMethodParameterLabels": ["none"],
    "ReconFilterType": "none",
}


def reconstruct_file(path: Path, output: Path | None, *, overwrite: bool, **options: Any) -> tuple[Result, Path]:
    """Reconstruct raw data into a result folder, going on from the checkpoint of an interrupted run.

    `path` is raw data, or a study file that names them. `output` is the result folder, or with `bids` the dataset, and
    None takes the study file's. The `options` of `reconstruct`, of the reader and of `BidsOptions` win over those of a
    study file. Returns the result, and the folder that it was saved in.
    """
    recorded_hashes = {}
    release = None
    if is_study_file(path):
        undo_interrupted_saves(path.parent)  # a repeat into the same folder may have put run.yaml aside
        study = read_study(existing_file(path))
        path, release = study.input, study.release
        output = output or study.output
        # A file that a flag replaces is meant to differ.
        recorded_hashes = {
            name: value for name, value in study.sha256.items() if str(name).split(" ")[0] not in options
        }
        options = _study_options_under(options, study)
    if output is None:
        raise InputError("say where the result goes: -o FOLDER")
    settings = reconstruction_settings(options)
    bids = BidsOptions.pick(options)
    read = {"input": path} | options
    dataset = bids_dataset(output, bids)
    subject = None if dataset is None else dataset.subject

    with ExitStack() as locks:
        if dataset is None:
            folder = output
            locks.enter_context(locked(folder))
        else:
            folder = locks.enter_context(subjects_result_folder(dataset))
        inputs = input_files(read)
        if dataset is not None:
            dataset.check_output(overwrite=overwrite, inputs=inputs.values())
        check_result_folder(folder, overwrite=overwrite, names=files_of_run(settings), inputs=inputs)
        with noting_warnings() as changes:
            if release not in (None, VERSION):
                warn(
                    f"the run was recorded by release {release}, and this is {VERSION}. The settings that it states "
                    "are used, but with today's method and defaults, so the image may differ"
                )
            warn_of_changed_inputs(read, recorded_hashes)
        hashes = input_hashes(read)
        scan = _load_scan(path, options)
        scan.warnings = (*changes, *scan.warnings)
        if dataset is not None:
            dataset.completed(_FROM_ANY_RUN | scan.sidecar)

        checkpoint = checkpoint_folder(output, subject)
        result = replace(reconstruct(scan, checkpoint=checkpoint, **settings), sha256=hashes)
        if dataset is None:
            save_result(result, folder, overwrite=overwrite)
        else:
            dataset.start()
            with saved_together():
                image = save_result(result, folder, overwrite=overwrite, bids=bids.given() | {"subject": subject})
                dataset.write(without_replicates(image), overwrite=overwrite)
        Checkpoint(checkpoint).clear()
    return result, folder


def reconstruction_settings(options: dict[str, Any]) -> dict[str, Any]:
    """Those of `options` that `reconstruct` takes, checked and turned from text into their types."""
    settings: dict[str, Any] = {}
    for option_set in reconstruct_option_sets():
        settings |= option_set.pick(options).given()
    return settings


def _study_options_under(flags: dict[str, Any], study: Study) -> dict[str, Any]:
    """The study's options, with the flags on top. A new preset also replaces the study's settings that it governs."""
    kept = study.options
    if flags.get("preset") not in (None, study.options.get("preset")):
        kept = {name: value for name, value in kept.items() if name not in governed_by_preset()}
    if flags.get("bids") is False:
        kept = {name: value for name, value in kept.items() if name not in BidsOptions.model_fields}
    return kept | flags


def _load_scan(path: Path, options: dict[str, Any]) -> Scan:
    loaded = load(path, **options_for_reader(path, options, also_for=[*reconstruct_option_sets(), BidsOptions]))
    if isinstance(loaded, DynamicImage):
        raise InputError(f"{path}: this is an image, not raw data; `pgdk denoise` takes images")
    if not isinstance(loaded, Scan):
        raise InputError(f"{path}: this is a correction, but the input is the scan's list mode or sinograms")
    return loaded


def bids_dataset(root: Path, options: BidsOptions) -> Dataset | None:
    """The PET-BIDS dataset in the folder `root`; None if `options` do not ask for one."""
    if not options.bids:
        unused = [name for name in options.given() if name != "bids"]
        if unused:
            raise InputError(f"{unused[0]} is only used with --bids")
        return None
    return Dataset(root, options.subject or "01", read_facts(options.bids_facts))


def checkpoint_folder(output: Path, subject: str | None = None) -> Path:
    """Where a run keeps its checkpoint.

    That is inside a result folder that exists, but beside a new one, so that the new one appears only when it is whole.
    In a BIDS dataset each `subject` has its own.
    """
    output = output.resolve()
    if subject is not None:
        return output / f".checkpoint-sub-{subject}"
    beside = output.parent / f"{output.name}.checkpoint"
    if output.is_dir() and not beside.is_dir():
        return output / ".checkpoint"
    return beside
