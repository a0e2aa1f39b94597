"""`pgdk convert`: images to NIfTI or PET-BIDS, and counts and corrections to NIfTI stacks of sinograms."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.files import about, staged
from ..core.outputs import locked
from ..io.image import DynamicImage, read_nifti, without_replicates, write_nifti, write_volume
from ..io.images.series import files_among, input_files
from ..io.images.sinogram_stack import SinogramStack
from ..io.options import BidsOptions
from ..io.outputs import check_image_output
from ..io.sidecars.bids import Dataset
from ..io.sidecars.inheritance import sidecar_path
from ..readers.contract import Content
from ..readers.images import NIFTI
from ..readers.loading import is_nifti_folder, load, load_image
from ..readers.registry import content_of, options_for_reader, parse_options, reader_for
from ..scanners.common.store import Scratch
from .jobs import bids_dataset


def convert(paths: Sequence[Path], output: Path, *, overwrite: bool, **options: Any) -> Path:
    """Write an image, its joined frames or runs, or the sinograms of raw data as NIfTI, and return that file.

    With the option `bids`, `output` is the dataset's folder. The other `options` are the reader's. `overwrite` never
    replaces an input, nor the sidecar of another image.
    """
    bids_options = BidsOptions.pick(options)
    # A NIfTI file in a folder of DICOM is no input, and may well be the earlier output.
    sources = [path for path in paths if not path.is_dir() or is_nifti_folder(path)]
    inputs = [*input_files(sources), *files_among(options.values())]
    dataset = bids_dataset(output, bids_options)
    image_path = output if dataset is None else dataset.image_path
    with locked(output if dataset is None else image_path.parent):
        if dataset is None:
            check_image_output(output, overwrite=overwrite, inputs=inputs)
        else:
            dataset.check_output(overwrite=overwrite, inputs=inputs)
        if len(paths) > 1 or is_nifti_folder(paths[0]):
            load_options = {name: value for name, value in options.items() if name not in BidsOptions.model_fields}
            image: DynamicImage | SinogramStack = load_image(paths, **load_options)
        else:
            image = _read_one(paths[0], options, dataset)
        if isinstance(image, SinogramStack):
            _write_sinograms(image, output)
            return output
        image = without_replicates(image)
        if dataset is None:
            write_nifti(output, image)
        else:
            with about(paths[0]):
                dataset.write(image, overwrite=overwrite)
    return image_path


def _read_one(path: Path, options: dict[str, Any], dataset: Dataset | None) -> DynamicImage | SinogramStack:
    reader = reader_for(path)
    load_options = options_for_reader(path, options, also_for=[BidsOptions])
    reader_options = parse_options(reader, path, load_options)
    content = content_of(path)
    if content in (Content.RAW_DATA, Content.CORRECTION) and hasattr(reader, "sinograms"):
        if dataset is not None:
            raise InputError(f"{path}: PET-BIDS holds images; make one with `pgdk reconstruct --bids`")
        return reader.sinograms(path, reader_options)
    if content is Content.OTHER_IMAGE and dataset is not None:
        raise InputError(f"{path}: this is no PET image, so it has no place in PET-BIDS")
    image = None
    if content is not Content.RAW_DATA:  # which can take minutes to load
        image = _with_labels_kept(path) if reader is NIFTI else load(path, **load_options)
    if not isinstance(image, DynamicImage):
        raise InputError(f"{path}: this is raw data; `pgdk reconstruct` makes an image of it")
    return image


def _with_labels_kept(path: Path) -> DynamicImage:
    """A NIfTI image in its stored type if it holds whole numbers, which may be labels, and otherwise in float32."""
    image = read_nifti(path, exact=True)
    if image.data.dtype.kind == "f" and not np.array_equal(image.data, np.rint(image.data)):
        return replace(image, data=image.data.astype(np.float32, copy=False))
    return image


def _write_sinograms(stack: SinogramStack, output: Path) -> None:
    scratch = Scratch()
    on_disk = np.memmap(scratch.folder / "sinograms", np.float32, "w+", shape=stack.shape)
    for frame, values in enumerate(stack.frames):
        on_disk[frame] = values.reshape(stack.shape[1:])
    with staged(output.parent) as stage:
        write_volume(stage / output.name, on_disk.T, np.eye(4))
        (stage / sidecar_path(output).name).write_text(json.dumps(stack.sidecar, indent=2) + "\n", encoding="utf-8")
