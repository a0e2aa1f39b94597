"""The reader of PET series in DICOM. The work is done in `io.dicom`."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.files import about
from ..core.options import Options as BaseOptions
from ..core.options import option
from .contract import Content, console_facts

if TYPE_CHECKING:
    from ..io.dicom.series import SeriesIndex
    from ..io.image import DynamicImage

FORMAT = "a DICOM series (a folder, or one of its files)"


class Options(BaseOptions):
    """The choice among several series."""

    series: str | int | None = option("Which of several DICOM series: its number, or part of its description.", "TEXT")


def sniff(path: Path) -> bool:
    """Whether this is a DICOM file under any name, or a folder with such files in its tree."""
    from ..io.dicom.finding import is_dicom_file, is_dicom_folder

    return is_dicom_file(path) or is_dicom_folder(path)


def holds(path: Path) -> Content:
    """`load` reads only PET images from DICOM."""
    return Content.PET_IMAGE


def load(path: Path, options: Options) -> "DynamicImage":
    """The series, with its place in the patient, its timing and its PET-BIDS facts."""
    from ..io.dicom.series import survey

    with _reading(path):
        return _read(path, survey(path), options)


def load_together(paths: Sequence[Path], options: Options) -> "DynamicImage":
    """The series that these files make up, as when a shell has expanded `folder/*`."""
    from ..io.dicom.series import survey_files

    subject = f"the {len(paths)} DICOM files"
    with _reading(subject):
        return _read(subject, survey_files(paths), options)


def load_anatomy(path: Path) -> "DynamicImage":
    """The CT or MR series, with its place in the patient; or, if there is none, the PET series."""
    from ..io.dicom.image import read_anatomy
    from ..io.dicom.series import ANATOMY, survey

    with _reading(path):
        found = survey(path, reads=ANATOMY)
        if any(series.content in ANATOMY for series in found.series):
            return read_anatomy(path, found)
    return load(path, Options())


def describe(path: Path, options: Options) -> dict[str, Any]:
    """What the headers say of the series; or, of several among which none is chosen, their list."""
    from ..io.dicom.arranging import NotDynamicError
    from ..io.dicom.image import check_series
    from ..io.dicom.series import survey
    from ..io.image import DynamicImage

    with _reading(path):
        found = survey(path)
        if options.series is None and len(found.pet_series) > 1:
            listed = [series.summary() for series in found.pet_series]
            return {"format": "DICOM", "kind": f"{len(listed)} PET series; choose one with --series", "series": listed}
        series = found.choose(options.series)
        naming = {"series": series.label, "description": series.description or None, "files": series.n_files}
        try:
            checked = check_series(path, found, series)
        except NotDynamicError as error:
            return {"format": "DICOM", "kind": error.kind, **naming, "problem": str(error)}
    no_values = np.broadcast_to(np.float32(0), checked.arrangement.shape)
    return {
        "format": "DICOM",
        "kind": "multi-bed image" if checked.timing.is_multi_bed else "image",
        **naming,
        **console_facts(DynamicImage(no_values, checked.arrangement.affine, checked.timing.frames, checked.sidecar)),
    }


@contextmanager
def _reading(subject: object) -> Iterator[None]:
    """Name `subject` in errors, and keep pydicom's warnings back, because they quote the header's names and UIDs."""
    with about(subject), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield


def _read(subject: object, found: "SeriesIndex", options: Options) -> "DynamicImage":
    from ..io.dicom.image import check_series

    return check_series(subject, found, found.choose(options.series)).read()
