"""Text and JSON files, however they were saved."""

import json
import re
from collections import Counter
from typing import Any

import chardet

from ..core.errors import InputError
from ..core.files import PathName, about, existing_file

MAX_TEXT_BYTES = 16 * 2**20

# Given more code pages to choose from, a detector takes the micro sign of a short header for another letter.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_PADDING = "\x00\x1a"  # of fixed-size headers, and the end-of-file mark of DOS editors
_COMMA_BEFORE_END_OF_LIST = re.compile(r",(?=\n\s*\])")  # no JSON string holds a line break


def read_text(path: PathName, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file, with "\\n" as line end and no byte-order mark."""
    path = existing_file(path)
    with about(path):
        try:
            with path.open("rb") as file:
                raw = file.read(max_bytes + 1)
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror})") from None
        if len(raw) > max_bytes:
            raise InputError(f"too large: {path.stat().st_size} bytes, and the limit for this file is {max_bytes}")
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError("this is a workbook or an archive, not text; save a table as CSV or TSV")
        n_bytes = len(raw.rstrip(_PADDING.encode())) or 1
        encoding = chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=n_bytes)["encoding"]
        if encoding is None or "\x00" in (text := raw.decode(encoding, "replace").rstrip(_PADDING)):
            raise InputError("this is a binary file, not text")
    return re.sub(r"\r\r\n|\r\n?", "\n", text).replace("\ufeff", "")


def read_json(path: PathName) -> dict[str, Any]:
    """The JSON object in a file. A duplicate key is refused, since either value may be the one meant."""
    text = read_text(path)
    if '"dcm2niix"' in text:  # it leaves a comma at the end of a list that it truncates
        text = _COMMA_BEFORE_END_OF_LIST.sub("", text)
    with about(path):
        try:
            content = json.loads(text, object_pairs_hook=_without_duplicates)
        except RecursionError:
            raise InputError("nested too many levels deep") from None
        except ValueError as error:
            raise InputError(f"not valid JSON: {error}") from None
        if not isinstance(content, dict):
            raise InputError(f"must hold a JSON object in braces, found {type(content).__name__}")
    return content


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if duplicates := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"duplicate key {duplicates[0]!r}")
    return dict(pairs)
