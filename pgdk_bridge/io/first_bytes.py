"""The start of a file, by which its format is recognised."""

import gzip
import zlib
from pathlib import Path


def first_bytes(path: Path, count: int, *, unzip: bool = False) -> bytes:
    """The first `count` bytes, with `unzip` those of a gzip file's content. Empty if they cannot be read."""
    try:
        if not path.is_file():  # a pipe would block
            return b""
        with gzip.open(path) if unzip else path.open("rb") as file:
            return file.read(count)
    except (OSError, EOFError, zlib.error):
        return b""
