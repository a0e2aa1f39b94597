"""Interfile's text header: lines of `key := value`."""

import re
from collections import defaultdict
from math import isfinite
from pathlib import Path

from ...core.errors import InputError
from ..first_bytes import first_bytes
from ..text import read_text

_MAX_HEADER_BYTES = 4 * 2**20
_MARK = re.compile(rb"^[\s\xef\xbb\xbf\xff\xfe]*!\s*INTERFILE", re.IGNORECASE | re.MULTILINE)
_MULTI_MARK = re.compile(rb"^[\s\xef\xbb\xbf\xff\xfe]*!?Multi\s*:=", re.IGNORECASE | re.MULTILINE)
_HEADER_SUFFIXES = {".v": ".hv", ".i33": ".h33", ".s": ".hs", ".img": ".hdr"}
# Interfile ignores case, spaces and underscores in keys, and the marks for "required" and "a vendor's own".
_IGNORED_IN_KEY = re.compile(r"[\s_!%]")
_NO_VALUE = ("", "<none>")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")


def header_of(path: Path) -> Path | None:
    """The Interfile header that `path` is, or that lies beside this data file; None if there is none."""
    if is_header(path):
        return path
    suffix = path.suffix.lower()
    if suffix not in (*_HEADER_SUFFIXES, ".i"):
        return None
    names = [Path(f"{path}.hdr"), path.with_suffix(_HEADER_SUFFIXES.get(suffix, ".hdr"))]
    # An Inveon image has the header x.img.hdr, whatever else lies beside it.
    nearest = next((name for name in names if name.is_file()), None)
    return nearest if nearest and is_header(nearest) else None


def is_header(path: Path) -> bool:
    """Whether this file starts with !INTERFILE."""
    return _has_mark(path, _MARK)


def is_multi_list(path: Path) -> bool:
    """Whether this is STIR's list of the files of a dynamic image, which starts with "Multi :="."""
    return _has_mark(path, _MULTI_MARK)


def _has_mark(path: Path, mark: re.Pattern[bytes]) -> bool:
    without_utf16_zeros = first_bytes(path, 1024).replace(b"\0", b"")
    return mark.search(without_utf16_zeros.replace(b"\r", b"\n")) is not None


class InterfileHeader:
    """The values of a header. A method that takes several keys uses the first that has a value.

    Messages quote the values of keys about the image only, never those about the patient.
    """

    def __init__(self, path: Path, text: str | None = None) -> None:
        """`text` stands in for the content of `path`, where the header lies inside another file."""
        self.path = path
        self._values: dict[str, list[str]] = defaultdict(list)
        text = re.sub(r"\\[ \t]*\n", "", read_text(path, max_bytes=_MAX_HEADER_BYTES) if text is None else text)
        for line in text.split("\n"):
            key, separator, value = line.partition(";")[0].partition(":=")
            if separator and value.strip().lower() not in _NO_VALUE:
                self._values[_plain(key)].append(value.strip())

    def all(self, *keys: str) -> list[str]:
        """The values of a key, one for each time that it stands in the header."""
        return next((self._values[_plain(key)] for key in keys if _plain(key) in self._values), [])

    def keys_like(self, pattern: str) -> list[re.Match[str]]:
        """The keys with a value that match a pattern, which is in lower case and has no spaces or underscores."""
        return [found for key in self._values if (found := re.fullmatch(pattern, key))]

    def text(self, *keys: str) -> str:
        """The one value of a key, or "" if it has none."""
        values = self.all(*keys)
        if len(set(values)) > 1:
            raise InputError(f"the key {self._present(keys)!r} stands {len(values)} times, with different values")
        return values[0] if values else ""

    def word(self, *keys: str) -> str:
        """The one value of a key in lower case, without spaces and underscores."""
        return _plain(self.text(*keys))

    def numbers(self, *keys: str) -> list[float]:
        """The numbers of a key, from each time that it stands and from each list in braces."""
        return [number for value in self.all(*keys) for number in self._parse(value, keys)]

    def number(self, *keys: str) -> float | None:
        """The one number of a key, or None if it has no value."""
        numbers = set(self.numbers(*keys))
        if len(numbers) > 1:
            raise InputError(f"the key {self._present(keys)!r} must have one value, found {len(numbers)}")
        return numbers.pop() if numbers else None

    def if_readable(self, *keys: str) -> float | None:
        """A number that the image can do without, or None if it is missing or no number."""
        try:
            return self.number(*keys)
        except InputError:
            return None

    def count(self, *keys: str, default: int | None = None) -> int:
        """A whole number that is not negative. Without a default, the key is required."""
        number = self.number(*keys)
        if number is None and default is not None:
            return default
        if number is None:
            raise InputError(f"the key {keys[0]!r} is missing")
        if number < 0 or number % 1:
            raise InputError(f"the key {self._present(keys)!r} must be a whole number, found {number:g}")
        return int(number)

    def _present(self, keys: tuple[str, ...]) -> str:
        return next(key for key in keys if self.all(key))

    def _parse(self, value: str, keys: tuple[str, ...]) -> list[float]:
        parts = value.strip("{}").split(",") if value.startswith("{") else [value]
        numbers = []
        for part in map(str.strip, parts):
            number = float(part.replace(",", ".")) if _NUMBER.fullmatch(part) else None
            if number is None or not isfinite(number) or abs(number) > 1e30:
                raise InputError(f"the key {self._present(keys)!r} must be a number, found {part[:30]!r}")
            numbers.append(number)
        return numbers


def _plain(text: str) -> str:
    return _IGNORED_IN_KEY.sub("", text).lower().replace("center", "centre")
