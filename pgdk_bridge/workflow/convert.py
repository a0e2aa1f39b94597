"""`pgdk convert`: images to NIfTI or PET-BIDS, and counts and corrections to NIfTI stacks of sinograms."""

import json
import re
import tempfile
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.files import about, staged
from ..core.outputs import locked
from ..io.image import DynamicImage, read_nifti, without_replicates, write_nifti, write_volume
from ..io.images.series import files_among
from ..io.images.sinogram_stack import SinogramStack
from ..io.options import BidsOptions
from ..io.outputs import check_image_output
from ..io.sidecars.bids import Dataset
from ..io.sidecars.harmless import harmless_part, name_dropped_keys
from ..io.sidecars.inheritance import sidecar_path
from ..readers.contract import Content
from ..readers.images import NIFTI
from ..readers.loading import is_nifti_folder, load, load_image
from ..readers.registry import content_of, options_for_reader, parse_options, reader_for
from .jobs import bids_dataset
from .provenance import image_files


def convert(paths: Sequence[Path], output: Path, *, overwrite: bool, **options: Any) -> Path:
    """Write an image, its joined frames or runs, or the sinograms of raw data as NIfTI, and return that file.

    With the option `bids`, `output` is the dataset's folder. The other `options` are the reader's. `overwrite` never
    replaces an input, nor the sidecar of another image.
    """
    dataset = bids_dataset(output, BidsOptions.pick(options))
    inputs = [*image_files(paths), *files_among(options.values())]
    if dataset is None:
        with locked(output):
            check_image_output(output, overwrite=overwrite, inputs=inputs)
            image = _read(paths, options, dataset)
            if isinstance(image, SinogramStack):
                _write_sinograms(image, output)
            else:
                write_nifti(output, _to_share(image, paths))
        return output
    image = _read(paths, options, dataset)
    assert isinstance(image, DynamicImage)
    if desc := _processing_of(image, paths[0]):
        dataset = dataset.for_derivative(desc)
    with locked(dataset.image_path.parent):
        dataset.check_output(overwrite=overwrite, inputs=inputs)
        with about(paths[0]):
            dataset.write(_to_share(image, paths, given=dataset.facts), overwrite=overwrite)
    return dataset.image_path


def _to_share(image: DynamicImage, paths: Sequence[Path], given: Collection[str] = ()) -> DynamicImage:
    """The image with the harmless part of its sidecar. The other keys are named, but for those `given` anew."""
    sidecar = harmless_part(without_replicates(image).sidecar)
    name_dropped_keys(image.sidecar, image_files(paths), [*sidecar, *given])
    return replace(image, sidecar=sidecar)


def _processing_of(image: DynamicImage, path: Path) -> str | None:
    """BIDS's `desc` label of an image that was processed after its reconstruction; None for a raw one."""
    if image.acquisition.denoising is not None:
        return "denoised"
    if image.acquisition.motion_correction is not None and "_realigned." in path.name:
        return "realigned"
    named = re.search(r"_desc-([A-Za-z0-9]+)_", path.name)
    return named[1] if named else None


def _read(paths: Sequence[Path], options: dict[str, Any], dataset: Dataset | None) -> DynamicImage | SinogramStack:
    if len(paths) == 1 and not is_nifti_folder(paths[0]):
        return _read_one(paths[0], options, dataset)
    return load_image(paths, **{name: value for name, value in options.items() if name not in BidsOptions.model_fields})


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
    with staged(output.parent) as stage, tempfile.TemporaryFile(dir=stage) as file:
        (stage / output.name).touch()  # the file that a full disk is reported for
        for values in stack.frames:  # not through a memory map, where a full disk kills the process
            file.write(np.ascontiguousarray(values, np.float32).data)
        file.flush()
        write_volume(stage / output.name, np.memmap(file, np.float32, "r", shape=stack.shape).T, np.eye(4))
        (stage / sidecar_path(output).name).write_text(json.dumps(stack.sidecar, indent=2) + "\n", encoding="utf-8")
