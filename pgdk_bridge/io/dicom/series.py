"""The series in a folder, and the choice of one."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from pydicom import dcmread
from pydicom.dataset import Dataset

from ...core.errors import InputError
from ..images.scanner_images import without_identifiers
from .attributes import Attributes
from .finding import files_in, is_dicom_file
from .pixels import locate_pixels, without_name
from .slices import Slice, frames_of_file, read_slice

_STORAGE = "1.2.840.10008.5.1.4.1.1."
_PET_IMAGE_CLASSES = (_STORAGE + "128", _STORAGE + "128.1", _STORAGE + "130")
_RAW_DATA_CLASSES = (_STORAGE + "66", "1.3.12.2.1107.5.9.1", "1.2.840.113619.4.30")
_FOLDER_INDEX_CLASS = "1.2.840.10008.1.3.10"
_IDENTIFIERS = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientBirthName", "OtherPatientIDs", "OtherPatientNames"),
    *("AccessionNumber", "ReferringPhysicianName", "PerformingPhysicianName", "OperatorsName", "ResponsiblePerson"),
)
_OTHER_MODALITIES = {
    "NM": "NM (convert them to NIfTI with dcm2niix)",
    "RTSTRUCT": "an RT structure set (make a NIfTI mask of it with 3D Slicer or dcmrtstruct2nii)",
    "SEG": "a segmentation (make a NIfTI mask of it with 3D Slicer or dcmqi)",
    "RTDOSE": "an RT dose",
    "RTPLAN": "an RT plan",
    "SR": "a structured report",
    "REG": "a registration",
}
_SAME_IN_PASSES = (
    *("StudyInstanceUID", "FrameOfReferenceUID", "Rows", "PixelSpacing"),
    *("Units", "CorrectedImage", "ReconstructionMethod", "ConvolutionKernel"),
)
_DEFER_FROM = 2048  # bytes; larger values, the pixels above all, stay on disk while the headers are read
_PET = "PET"
ANATOMY = ("CT", "MR")


@dataclass
class Series:
    """The files that share a SeriesInstanceUID.

    Attributes
    ----------
    header
        The attributes of its first 2D image, for those that the whole series shares.
    content
        "PET", "CT" or "MR" for such slices, and otherwise words for what it holds.
    label
        What `--series` calls it: its number, and a letter if another PET series has the same.
    slices
        Its 2D images, in no order. Copies of one file count once.
    faults
        Why files of it cannot be read.
    unreadable
        Words for each file beside it that is too damaged to tell its series, and so may be one of its own.
    """

    header: Attributes
    content: str
    unreadable: list[str]
    label: str = ""
    n_files: int = 0
    slices: dict[object, Slice] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)

    def free_text(self, text: str) -> str:
        """Text that somebody typed, without the names and numbers by which this header knows its patient."""
        return without_identifiers(text, map(self.header.text, _IDENTIFIERS))

    @property
    def description(self) -> str:
        """The series' description, without names."""
        return self.free_text(self.header.text("SeriesDescription"))

    def summary(self) -> str:
        """One entry in a list of series."""
        n_slices = len({image.position for image in self.slices.values()})
        described = f' "{self.description}"' if self.description else ""
        return f"{self.label}{described} ({len(self.slices)} images at {n_slices} slice positions)"


@dataclass
class SeriesIndex:
    """All series among some files, and words for each file whose series is not known because it is damaged."""

    series: list[Series]
    unreadable: list[str]

    @property
    def pet_series(self) -> list[Series]:
        """The series of PET slices."""
        return [series for series in self.series if series.content == _PET]

    def choose(self, wanted: str | int | None) -> Series:
        """The one PET series, or the one whose label is `wanted` or whose description holds it."""
        candidates = self.pet_series
        if not candidates:
            raise InputError(self._why_no_pet())
        listed = "; ".join(series.summary() for series in candidates)
        if wanted is None:
            if len(candidates) > 1:
                raise InputError(f"there are {self.choice()}: {listed}")
            return candidates[0]
        matches = _matching(candidates, str(wanted).strip().lower())
        if len(matches) != 1:
            raise InputError(f"--series matches {len(matches)} of the PET series; give the number of one: {listed}")
        return matches[0]

    def choose_all(self, wanted: str | int | None) -> list[Series]:
        """The series whose labels `wanted` lists with commas between them, or else the one that it chooses."""
        is_list = re.fullmatch(r" *[0-9]+[a-z]* *(, *[0-9]+[a-z]* *)+", str(wanted))
        return [self.choose(each) for each in (str(wanted).split(",") if is_list else [wanted])]

    def choice(self) -> str:
        """Words for several PET series, and for how to read them."""
        words = f"{len(self.pet_series)} PET series; "
        if passes := self._passes():
            words += (
                f"{', '.join(passes)} cover the same slices one after the other, as the passes of one scan do, "
                f"so join them with --series {','.join(passes)}, or "
            )
        return words + "choose one with --series"

    def _passes(self) -> list[str]:
        """The labels of the most PET series that differ in nothing but their time; none if no two do."""
        alike: dict[object, dict[str, set[object]]] = defaultdict(dict)
        for series in self.pet_series:
            positions = frozenset(image.position for image in series.slices.values())
            group = alike[positions, *map(series.header.text, _SAME_IN_PASSES)]
            times: set[object] = {image.acquired for image in series.slices.values()}
            if all(map(times.isdisjoint, group.values())):
                group[series.label] = times
        return max((list(group) for group in alike.values() if len(group) > 1), key=len, default=[])

    def _why_no_pet(self) -> str:
        n_files: Counter[str] = Counter()
        for series in self.series:
            n_files[series.content] += series.n_files
        found = [f"{count} file(s) of {content}" for content, count in n_files.items()]
        if self.unreadable:
            found.append(f"{len(self.unreadable)} file(s) that are damaged or cut short")
        return f"this DICOM holds no PET images, only {', '.join(found) or 'an index of other files'}"


def survey(path: Path, *, reads: Collection[str] = (_PET,)) -> SeriesIndex:
    """The series in a folder's tree. One file stands for its series, whose other files lie in the same folder.

    Only those whose content is among `reads` get their slices.
    """
    if path.is_dir():
        return survey_files(files_in(path, with_subfolders=True), reads=reads)
    dataset = _read_header(path)
    if dataset is None:
        raise InputError("this DICOM file is damaged or cut short")
    if _class_of(dataset) == _FOLDER_INDEX_CLASS:
        return survey(path.parent, reads=reads)
    return survey_files(files_in(path.parent, with_subfolders=False), only=_series_key(dataset), reads=reads)


def survey_files(
    paths: Iterable[Path], *, only: tuple[str, str] | None = None, reads: Collection[str] = (_PET,)
) -> SeriesIndex:
    """The series among these files, or the one whose key is `only`. Files that are not DICOM are passed over."""
    by_key: dict[tuple[str, str], Series] = {}
    unreadable: list[str] = []
    for path in filter(is_dicom_file, paths):
        dataset = _read_header(path)
        if dataset is None:
            unreadable.append(without_name(path))
        elif _class_of(dataset) != _FOLDER_INDEX_CLASS and only in (None, key := _series_key(dataset)):
            _, content = key
            series = by_key.setdefault(key, Series(Attributes(dataset), content, unreadable))
            series.n_files += 1
            if content in reads:
                _add_file(series, dataset, path)
    found = SeriesIndex(sorted(by_key.values(), key=_number_and_time), unreadable)
    _give_labels(found.pet_series)
    return found


def _read_header(path: Path) -> Dataset | None:
    """The file without its pixels, or None if it is too damaged to tell its series."""
    try:
        dataset = dcmread(path, defer_size=_DEFER_FROM, force=True)
    except Exception:  # pydicom has no one type of error for a damaged file
        return None
    has_series = "SeriesInstanceUID" in dataset or "PixelData" in dataset
    return dataset if has_series or _class_of(dataset) == _FOLDER_INDEX_CLASS else None


def _class_of(dataset: Dataset) -> str:
    return Attributes(dataset).text("SOPClassUID") or Attributes(dataset.file_meta).text("MediaStorageSOPClassUID")


def _series_key(dataset: Dataset) -> tuple[str, str]:
    """What tells this file's series from others, and what the file holds."""
    header = Attributes(dataset)
    return header.text("SeriesInstanceUID") or header.text("SeriesNumber"), _content(header, _class_of(dataset))


def _content(header: Attributes, storage_class: str) -> str:
    modality = header.text("Modality").upper()
    if storage_class in _RAW_DATA_CLASSES:
        return "a vendor's raw data (reconstruct them on the console, and export the images)"
    if "REPROJECTION" in header.words("SeriesType"):
        return "projections of a PET image"
    if modality == "PT":
        has_place = bool(header.text("ImagePositionPatient"))
        return _PET if has_place or storage_class in _PET_IMAGE_CLASSES else "screen captures or reports"
    if storage_class in _PET_IMAGE_CLASSES:
        return _PET
    if modality in ANATOMY:
        has_place = bool(header.text("ImagePositionPatient") or header.items("PerFrameFunctionalGroupsSequence"))
        is_slice = has_place and "LOCALIZER" not in header.words("ImageType")
        return modality if is_slice else f"{modality} localisers or screen captures"
    return _OTHER_MODALITIES.get(modality, "other kinds")


def _add_file(series: Series, dataset: Dataset, path: Path) -> None:
    try:
        pixels = locate_pixels(dataset, path)
        frames = frames_of_file(dataset, pixels)
        slices = [read_slice(frame, pixels, number) for number, frame in enumerate(frames)]
    except InputError as error:
        series.faults.append(f"{without_name(path)}: {error}")
        return
    if not series.slices:
        series.header = frames[0]
    instance = Attributes(dataset).text("SOPInstanceUID") or path
    without_place = replace(pixels, path=Path(), offset=None)
    for image in slices:
        # An anonymiser may give all files one UID, so a copy must agree in everything else too.
        series.slices.setdefault((instance, replace(image, pixels=without_place)), image)


def _number_and_time(series: Series) -> tuple[int, str, str]:
    header = series.header
    return header.count("SeriesNumber"), header.text("SeriesDate"), header.text("SeriesTime")


def _give_labels(pet_series: list[Series]) -> None:
    numbers = [series.header.count("SeriesNumber") for series in pet_series]
    seen: Counter[int] = Counter()
    for series, number in zip(pet_series, numbers, strict=True):
        repeats, letter = divmod(seen[number], 26)
        seen[number] += 1
        is_shared = numbers.count(number) > 1
        series.label = f"{number}{chr(ord('a') + letter) * (repeats + 1)}" if is_shared else str(number)


def _matching(candidates: list[Series], wanted: str) -> list[Series]:
    if by_label := [series for series in candidates if series.label == wanted]:
        return by_label
    if wanted.isdecimal():  # a mistyped number must not find the digits of a description
        return [series for series in candidates if re.fullmatch(f"{wanted.lstrip('0') or 0}[a-z]*", series.label)]
    descriptions = [series.header.text("SeriesDescription").lower() for series in candidates]
    whole = [series for series, text in zip(candidates, descriptions, strict=True) if text == wanted]
    return whole or [series for series, text in zip(candidates, descriptions, strict=True) if wanted in text]
