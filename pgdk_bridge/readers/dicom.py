"""The reader of PET series in DICOM. The work is done in `io.dicom`."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.files import about
from ..core.options import Options as BaseOptions
from ..core.options import option
from ..io.dicom.arranging import NotDynamicError
from ..io.dicom.finding import is_dicom_file, is_dicom_folder
from ..io.dicom.image import check_series, read_anatomy
from ..io.dicom.series import ANATOMY, SeriesIndex, survey, survey_files
from ..io.image import DynamicImage
from ..io.images.series import read_series
from .contract import Content, console_facts

FORMAT = "a DICOM series (a folder, or one of its files)"


class Options(BaseOptions):
    """The choice among several series."""

    series: str | int | None = option(
        "Which of several DICOM series: its number, or part of its description. Numbers such as 10,11 are joined.",
        "TEXT",
    )


def sniff(path: Path) -> bool:
    """Whether this is a DICOM file under any name, or a folder with such files in its tree."""
    return is_dicom_file(path) or is_dicom_folder(path)


def holds(path: Path) -> Content:
    """`load` reads only PET images from DICOM."""
    return Content.PET_IMAGE


def load(path: Path, options: Options) -> DynamicImage:
    """The series, with its place in the patient, its timing and its PET-BIDS facts."""
    with _reading(path):
        return _read(path, survey(path), options)


def load_together(paths: Sequence[Path], options: Options) -> DynamicImage:
    """The series that these files make up, as when a shell has expanded `folder/*`."""
    subject = f"the {len(paths)} DICOM files"
    with _reading(subject):
        return _read(subject, survey_files(paths), options)


def _read(subject: object, found: SeriesIndex, options: Options) -> DynamicImage:
    chosen = found.choose_all(options.series)
    if len(chosen) == 1:
        return check_series(subject, chosen[0]).read()
    by_name = {Path(f"series {series.label}"): series for series in chosen}
    return read_series(list(by_name), lambda name: check_series(f"{subject}, {name}", by_name[name]).read())


def load_anatomy(path: Path) -> DynamicImage:
    """The CT or MR series, with its place in the patient; or, if there is none, the PET series."""
    with _reading(path):
        if candidates := [series for series in survey(path, reads=ANATOMY).series if series.content in ANATOMY]:
            return read_anatomy(path, candidates)
    return load(path, Options())


def describe(path: Path, options: Options) -> dict[str, Any]:
    """What the headers say of the series; or, of several among which none is chosen, their list."""
    with _reading(path):
        found = survey(path)
        if options.series is None and len(found.pet_series) > 1:
            listed = [series.summary() for series in found.pet_series]
            return {"format": "DICOM", "kind": found.choice(), "series": listed}
        series, *others = found.choose_all(options.series)
        if others:
            return {"format": "DICOM", "kind": "joined series", **console_facts(_read(path, found, options))}
        naming = {"series": series.label, "description": series.description or None, "files": series.n_files}
        try:
            checked = check_series(path, series)
        except NotDynamicError as error:
            return {"format": "DICOM", "kind": error.kind, **naming, "problem": str(error)}
    kind = "multi-bed image" if checked.is_multi_bed else "image"
    return {"format": "DICOM", "kind": kind, **naming, **console_facts(checked.image)}


@contextmanager
def _reading(subject: object) -> Iterator[None]:
    """Name `subject` in errors, and keep pydicom's warnings back, because they quote the header's names and UIDs."""
    with about(subject), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield
