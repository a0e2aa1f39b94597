"""Reading the image or the table that `pgdk fit` is given, with its timing, mask and atlas."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.acquisition import Acquisition
from ..core.errors import InputError
from ..core.files import about
from ..core.frames import Frames
from ..io.image import DynamicImage
from ..io.images.clipping import find_clipping
from ..io.sidecars.converters import in_bids_words
from ..io.sidecars.given_timing import with_timing
from ..io.sidecars.inheritance import read_sidecar, sidecar_path
from ..io.tables.label_names import names_path
from ..io.tables.timing import is_json_timing, json_timing, read_timing
from ..readers.contract import Content
from ..readers.loading import is_nifti_folder, is_readable, load_image
from ..readers.other_formats import refuse_known_format
from ..readers.registry import content_of
from .data import FitData, Roi
from .options import FitSource
from .region_files import RegionFiles
from .tables.curves import read_curves

_RESULT_IMAGE = "pet.nii.gz"
_MOST_COLUMNS_IN_REMARK = 8
_ANY_FRAME = Frames([0.0], [1.0])


def files_of(source: FitSource) -> list[Path]:
    """The files that these options may lead to."""
    files = [
        Path(file) for file in (source.path, source.frames, source.mask, source.atlas, source.atlas_transform) if file
    ]
    if source.path.is_file():
        files.append(sidecar_path(source.path))
    if source.atlas:
        files.append(names_path(source.atlas))
    return files


def read_stored(source: FitSource, *, is_static_allowed: bool = False) -> FitData:
    """The image or the table as it is stored: all frames, on the files' clock, and not yet corrected for decay.

    With `is_static_allowed`, an image of one frame needs no timing, and `acquisition.frames` is then None.
    """
    if source.path.is_dir() or is_readable(source.path):
        return _from_image(source, is_static_allowed)
    refuse_known_format(source.path)
    return _from_table(source)


def _from_table(source: FitSource) -> FitData:
    of_image = {
        "--mask": source.mask,
        "--atlas": source.atlas,
        "--atlas-transform": source.atlas_transform,
        "--series": source.series,
    }
    for flag, value in of_image.items():
        if value and source.path.is_file():
            raise InputError(f"{source.path}: {flag} goes with an image, but this is read as a table")
    sidecar: dict[str, Any] = {}
    if source.frames:
        frames = read_timing(source.frames, time_unit=source.time_unit, assume_seconds=False)
        table = read_curves(source.path, frames=frames)
        if is_json_timing(source.frames):
            sidecar = json_timing(source.frames)[2]
    else:
        table = read_curves(source.path, time_unit=source.time_unit)
    with about(source.path):
        sidecar |= in_bids_words(source.path, read_sidecar(source.path), table.frames)
    known = Acquisition.from_bids(sidecar, table.frames)
    regions = [Roi(name, np.array([row])) for row, name in enumerate(table.names) if name != source.weights]
    left_out = [title for title in table.left_out if title != source.weights]
    more = ", ..." if len(left_out) > _MOST_COLUMNS_IN_REMARK else ""
    remark = f"Columns that are not taken for curves: {', '.join(left_out[:_MOST_COLUMNS_IN_REMARK])}{more}"
    return FitData(
        source=source,
        curves=table.values,
        frames=table.frames,
        acquisition=replace(known, unit=table.unit or known.unit),
        table=table.table,
        regions=regions,
        remarks=(remark,) if left_out else (),
    )


def _from_image(source: FitSource, is_static_allowed: bool) -> FitData:
    in_result_folder = source.path / _RESULT_IMAGE
    path = in_result_folder if in_result_folder.is_file() else source.path
    image = _load_image(path, source)
    if image.frames is None and not (is_static_allowed and image.data.shape[-1] == 1):
        cause = image.timing_problem or f"{path}: the image has no frame timing"
        raise InputError(f"{cause}. Give it with --frames")

    region_files = RegionFiles(image, source)
    labels = None
    regions = []
    if source.atlas:
        labels, names = region_files.atlas(source.atlas)
        regions = [Roi(name, np.flatnonzero(labels == label)) for label, name in names.items()]
    return FitData(
        source=source,
        curves=image.data.reshape(-1, image.data.shape[-1]),
        frames=image.frames or _ANY_FRAME,
        acquisition=image.acquisition,
        image=image,
        result_folder=path.parent if path.name == _RESULT_IMAGE else None,
        mask=region_files.mask_rows(source.mask) if source.mask else None,
        labels=labels,
        region_files=region_files,
        clipping=find_clipping(image),
        regions=regions,
    )


def _load_image(path: Path, source: FitSource) -> DynamicImage:
    if is_readable(path) and content_of(path) is Content.RAW_DATA:
        raise InputError(f"{path}: these are raw data; run pgdk reconstruct first, and fit its result folder")
    options: dict[str, Any] = {"series": source.series} if source.series else {}
    if is_nifti_folder(path):
        options["half_life"] = source.half_life
    image = load_image([path], **options)
    if not source.frames:
        return image
    with about(path):
        return with_timing(image, source.frames, time_unit=source.time_unit)
