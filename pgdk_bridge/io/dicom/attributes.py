"""The values of a DICOM header, as plain numbers, words and times."""

import re
from collections.abc import Sequence
from functools import cache
from math import isfinite
from typing import Any

from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue
from pydicom.tag import BaseTag

from ...core.clock import Moment, day_number
from ...core.errors import InputError
from ...core.units import HOUR, MINUTE

# Private attributes, which anonymisers often keep without the element that names their owner.
_PRIVATE = {
    "GeScanDateTime": (0x0009100D, "DT"),
    "SiemensDecayDateTime": (0x00711022, "DT"),
    "PhilipsSuvFactor": (0x70531000, "DS"),
    "PhilipsActivityFactor": (0x70531009, "DS"),
}
_ASCII = frozenset(["CS", "DA", "DS", "DT", "IS", "TM", "UI"])
_TIME = re.compile(r"([01][0-9]|2[0-3]):?([0-5][0-9])(?::?([0-6][0-9](?:\.[0-9]*)?))?")
_ZONE = re.compile(r"([+-])([01][0-9])([0-5][0-9])$")


class Attributes:
    """The attributes of several data sets, by keyword. The first data set that has a value gives it.

    A 2D frame of an enhanced image looks in its own functional groups, then the shared ones, then the file's header.
    No message holds a value, since any value may identify the patient.
    """

    def __init__(self, *datasets: Dataset) -> None:
        self.datasets = datasets

    def text(self, keyword: str) -> str:
        """The value as text, with backslashes between several values; empty if there is none."""
        tag, representation = _definition(keyword)
        for dataset in self.datasets:
            element = dataset.get_item(tag, keep_deferred=True)
            if element is not None and (text := _text(dataset, element, representation)):
                return text
        return ""

    def words(self, keyword: str) -> list[str]:
        """The values of a code string, in upper case."""
        return [word.strip() for word in self.text(keyword).upper().split("\\") if word.strip()]

    def numbers(self, keyword: str, count: int) -> tuple[float, ...] | None:
        """The `count` finite numbers of an attribute, or None if it is missing. Anything else is refused."""
        text = self.text(keyword)
        if not text:
            return None
        try:
            values = tuple(float(part.replace(",", ".")) for part in text.split("\\"))
        except ValueError:
            values = ()
        if len(values) != count or not all(isfinite(value) and abs(value) < 1e30 for value in values):
            raise InputError(f"{keyword} does not hold {count} number(s)")
        return values

    def number(self, keyword: str) -> float | None:
        """One number on which the voxels depend, or None if it is missing. Anything else is refused."""
        values = self.numbers(keyword, 1)
        return None if values is None else values[0]

    def if_readable(self, keyword: str) -> float | None:
        """One number that the image can do without, or None if it is missing or no number."""
        try:
            return self.number(keyword)
        except InputError:
            return None

    def count(self, keyword: str) -> int:
        """A count or an index from 1; 0 if it is missing."""
        return max(int(self.if_readable(keyword) or 0), 0)

    def items(self, keyword: str) -> Sequence[Dataset]:
        """The items of a sequence; none if it is missing."""
        tag, _ = _definition(keyword)
        for dataset in self.datasets:
            if tag in dataset and (items := _items(dataset, tag)):
                return items
        return ()

    def inside(self, keyword: str) -> "Attributes":
        """The attributes of a sequence's first item."""
        return Attributes(*self.items(keyword)[:1])

    def moment(self, name: str) -> Moment | None:
        """The moment in the attributes whose keywords are `name` with Date and Time, or with DateTime."""
        if tag_for_keyword(f"{name}Time") and (seconds := _seconds(self.text(f"{name}Time"))) is not None:
            has_date = tag_for_keyword(f"{name}Date") is not None
            day = day_number(self.text(f"{name}Date")) if has_date else None
            return Moment(seconds, day, self._zone(""))
        return self.date_time(f"{name}DateTime") if tag_for_keyword(f"{name}DateTime") else None

    def date_time(self, keyword: str) -> Moment | None:
        """The moment in one attribute that holds both date and time."""
        text = self.text(keyword)
        seconds = _seconds(_ZONE.sub("", text)[8:])
        return None if seconds is None else Moment(seconds, day_number(text[:8]), self._zone(text))

    def _zone(self, date_time: str) -> float | None:
        found = _ZONE.search(date_time) or _ZONE.search(self.text("TimezoneOffsetFromUTC"))
        return int(found[1] + "1") * (HOUR * int(found[2]) + MINUTE * int(found[3])) if found else None


def group_items(functional_groups: Dataset) -> list[Dataset]:
    """The data sets that hold the values of an enhanced image's functional groups, after the groups themselves."""
    public = [tag for tag in functional_groups.keys() if not tag.is_private]  # noqa: SIM118 (iterating gives elements)
    return [functional_groups, *(item for tag in public for item in _items(functional_groups, tag)[:1])]


@cache
def _definition(keyword: str) -> tuple[BaseTag, str]:
    if keyword in _PRIVATE:
        tag, representation = _PRIVATE[keyword]
        return BaseTag(tag), representation
    return BaseTag(tag_for_keyword(keyword) or 0), dictionary_VR(keyword)


def _text(dataset: Dataset, element: Any, representation: str) -> str:
    # A series has thousands of headers, and pydicom's conversion of a value takes ten times as long as this.
    if isinstance(element, RawDataElement) and element.value is not None:
        written_as = representation if element.VR in (None, "UN") else element.VR
        if written_as in _ASCII:
            return element.value.decode("latin-1").strip(" \0")
        if written_as in ("US", "UL") and element.value:
            return str(int.from_bytes(element.value, "little" if element.is_little_endian else "big"))
    try:
        value = dataset[element.tag].value
    except Exception:  # pydicom has no one type of error for a damaged value
        return "?"
    if isinstance(value, bytes):
        return value.decode("latin-1").strip(" \0")
    if isinstance(value, MultiValue | list):
        return "\\".join(map(str, value))
    return "" if value is None else str(value).strip(" \0")


def _items(dataset: Dataset, tag: BaseTag) -> Sequence[Dataset]:
    try:
        element = dataset[tag]
    except Exception:  # pydicom has no one type of error for a damaged value
        raise InputError(f"the attribute {tag} is damaged") from None
    return list(element.value or ()) if element.VR == "SQ" else ()


def _seconds(text: str) -> float | None:
    found = _TIME.fullmatch(text)
    return HOUR * int(found[1]) + MINUTE * int(found[2]) + float(found[3] or 0) if found else None
