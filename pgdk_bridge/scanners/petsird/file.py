"""A PETSIRD file: its header, and its time blocks as they stream by."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...compiled import yardl
from ...core.errors import InputError, warn
from ...core.files import about, existing_file
from ...core.progress import start_task
from .layout import check_exam, check_layout
from .program import VARINTS_PER_EVENT, block_program
from .schema import parse_schema
from .values import ValueReader, check_fits_memory

MAGIC = b"yardl"
_ENCODING = 1
_LONGEST_SCHEMA = 1 << 20
_CHUNK_BYTES = 1 << 21
_MOST_ROWS = 1 << 16  # blocks, and lists of events, of one chunk
_WORK_PER_BYTE = 20  # the bytes that decoding and sorting events take for each byte of a block
_LAST_MILLISECOND = 2**32


@dataclass(frozen=True)
class Chunk:
    """Successive whole time blocks. Their events come in lists, in the order of the file.

    Attributes
    ----------
    kind, start, stop, offset
        For each block: its number in `PetsirdFile.kinds`, its interval in ms, and its place in the file. Blocks of
        signals and singles have no interval here.
    block, is_prompt, first_type, second_type, length
        For each list: its block in this chunk, whether it holds prompts or delays, the module types of its first and
        second detections, and its number of events.
    first_bin, second_bin, tof_index
        For each event, as the file has them.
    """

    kind: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    offset: np.ndarray
    block: np.ndarray
    is_prompt: np.ndarray
    first_type: np.ndarray
    second_type: np.ndarray
    length: np.ndarray
    first_bin: np.ndarray
    second_bin: np.ndarray
    tof_index: np.ndarray

    def per_event(self, of_lists: np.ndarray) -> np.ndarray:
        """A value for each event, from one for each list."""
        return np.repeat(of_lists, self.length)


class PetsirdFile:
    """A binary PETSIRD file, decoded by the schema at its start. What is appended beyond `size` bytes is not read.

    Only the `header` is held in memory, under the schema's names. It may name the patient, so it must never be shown.
    `kinds` are the names of the kinds of time block.
    """

    def __init__(self, path: Path) -> None:
        self.path = existing_file(path)
        self.size = self.path.stat().st_size
        with about(self.path), self.path.open("rb") as file:
            _check_start(file.read(len(MAGIC) + 4))
            reader = ValueReader(file, "its schema")
            length = reader.varint()
            if length > _LONGEST_SCHEMA:
                raise InputError("the schema at its start is damaged")
            header_type, block_type = parse_schema(reader.take(length))
            self._block_type = check_layout(header_type, block_type)
            self._steps, self._columns = block_program(self._block_type)
            self.header: dict[str, Any] = ValueReader(file, "its header").value(header_type)
            self._first_block = file.tell()
        try:
            check_exam(header_type)
        except InputError as error:
            warn(f"{self.path}: its tracer, dose and times are not read, since {error}")
            self.header["exam"] = None
        self.kinds = self._block_type.names
        self._has_warned = False

    def is_kind(self, chunk: Chunk, name: str) -> np.ndarray:
        """Which blocks of `chunk` are of the kind `name`."""
        return chunk.kind == (self.kinds.index(name) if name in self.kinds else -1)

    def block_at(self, name: str, offset: int) -> dict[str, Any]:
        """The content of the block of the kind `name` at this `Chunk.offset`."""
        with about(self.path), self.path.open("rb") as file:
            file.seek(offset)
            return ValueReader(file, f"a {name}").value(self._block_type.cases[self.kinds.index(name)])

    def chunks(self, label: str = "Reading list mode") -> Iterator[Chunk]:
        """All whole blocks, a few megabytes at a time. Memory grows with the largest block, and not with the file."""
        advance = start_task(label, self.size - self._first_block)
        position = self._first_block
        left_in_run = 0
        n_bytes = _CHUNK_BYTES
        with about(self.path), self.path.open("rb") as file:
            while True:
                data = np.empty(min(n_bytes, self.size - position), np.uint8)
                file.seek(position)
                if file.readinto(data.data) < len(data):
                    raise InputError("the file became shorter while it was read")
                chunk, why, used, needed, left_in_run = self._decoded(data, position, left_in_run)
                if why == yardl.IS_DAMAGED or (why == yardl.IS_FULL and not used):
                    raise InputError(f"the time block at byte {position + used} of {self.size} is damaged")
                if len(chunk.kind):
                    yield chunk
                is_cut = why == yardl.NEEDS_BYTES and position + needed > self.size
                position += used
                advance(used)
                if is_cut or why == yardl.STREAM_ENDED:
                    self._warn_of_rest(self.size - position, is_cut=is_cut)
                    advance(self.size - position)
                    return
                if not used:
                    n_bytes = max(2 * n_bytes, needed)
                    check_fits_memory(_WORK_PER_BYTE * n_bytes, f"the time block at byte {position}")

    def _decoded(self, data: np.ndarray, position: int, left_in_run: int) -> tuple[Chunk, int, int, int, int]:
        blocks = np.empty((_MOST_ROWS, 4), np.int64)
        lists = np.empty((_MOST_ROWS, 5), np.int64)
        numbers = np.empty(len(data), np.uint32)
        why, used, needed, left_in_run, n_blocks, n_lists, n_numbers = yardl.walk_blocks(
            self._steps, VARINTS_PER_EVENT, data, left_in_run, blocks, lists, numbers
        )
        blocks = blocks[:n_blocks]
        lists = lists[:n_lists]
        events = numbers[:n_numbers].reshape(-1, VARINTS_PER_EVENT)
        first_bin, second_bin, tof_index = (events[:, column] for column in self._columns)
        chunk = Chunk(
            kind=blocks[:, yardl.KIND],
            start=np.minimum(blocks[:, yardl.START], _LAST_MILLISECOND),
            stop=np.minimum(blocks[:, yardl.STOP], _LAST_MILLISECOND),
            offset=position + blocks[:, yardl.OFFSET],
            block=lists[:, yardl.BLOCK],
            is_prompt=lists[:, yardl.IS_PROMPT] == 1,
            first_type=lists[:, yardl.FIRST_TYPE],
            second_type=lists[:, yardl.SECOND_TYPE],
            length=lists[:, yardl.LENGTH],
            first_bin=first_bin,
            second_bin=second_bin,
            tof_index=tof_index,
        )
        return chunk, why, used, needed, left_in_run

    def _warn_of_rest(self, n_bytes: int, *, is_cut: bool) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        if is_cut:
            warn(
                f"{self.path}: the file is cut short, or damaged; it is read up to its last whole time block, "
                f"which leaves out {n_bytes} of its {self.size} bytes"
            )
        elif n_bytes:
            warn(f"{self.path}: {n_bytes} of its {self.size} bytes follow the end of its time blocks, and are not read")


def _check_start(start: bytes) -> None:
    if start.lstrip().startswith(b"{"):
        raise InputError("this is JSON, but only PETSIRD's binary form can be read; the package petsird converts it")
    if not start.startswith(MAGIC) or len(start) < len(MAGIC) + 4:
        raise InputError("this is not binary PETSIRD, which starts with the letters yardl and a version")
    encoding = int.from_bytes(start[len(MAGIC) :], "little")
    if encoding != _ENCODING:
        raise InputError(f"its yardl encoding has the version {encoding}, but only version {_ENCODING} is known")
