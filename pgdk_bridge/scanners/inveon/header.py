"""The text header that lies beside each data file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import PathName, about
from ...core.frames import Frames
from ...io.first_bytes import first_bytes
from ...io.text import read_text

MAX_HEADER_BYTES = 64 << 20
END = "end_of_header"
DATA_TYPES = {1: "i1", 2: "<i2", 3: "<i4", 4: "<f4", 5: ">f4", 6: ">i2", 7: ">i4"}
FILE_TYPES = {
    1: "list mode",
    2: "sinogram",
    3: "normalisation",
    4: "attenuation",
    5: "image",
    6: "blank",
    8: "mu map",
    9: "scatter",
}
COUNT_KINDS = ("list mode", "sinogram")
IMAGE_KINDS = ("image", "mu map")
SUFFIXES = {".lst": 1, ".scn": 2, ".nrm": 3, ".atn": 4, ".img": 5}
_CT_MODALITY = 1
_HOUNSFIELD_UNITS = 3
_BINARY_HEADER_SIZES = {348, 540}  # the first word of an Analyze, NIfTI-1 or NIfTI-2 header
_SNIFFED_BYTES = 64
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


@dataclass(frozen=True)
class Block:
    """The main block or a frame's. A key may stand on several lines; one with no value counts as absent."""

    lines: Mapping[str, list[str]]
    where: str  # for messages

    def __contains__(self, key: str) -> bool:
        return key in self.lines

    def error(self, message: str) -> InputError:
        """An error that names this block."""
        return InputError(f"{self.where}: {message}")

    def text(self, key: str, default: str | None = None) -> str:
        """The value of a key. Here and below, a key without a `default` must be present."""
        if key not in self:
            if default is None:
                raise self.error(f"the key {key} is missing or empty, and this job needs it")
            return default
        if len(set(self.lines[key])) > 1:
            raise self.error(f"the key {key} stands more than once, with different values; keep one")
        return self.lines[key][0]

    def numbers(self, key: str) -> list[float]:
        """The numbers on the line of a key."""
        return self._parsed(key, self.text(key))

    def rows(self, key: str) -> list[list[float]]:
        """The numbers of each line of a key that repeats."""
        return [self._parsed(key, line) for line in self.lines.get(key, [])]

    def number(self, key: str, default: float | None = None) -> float:
        """The one number of a key."""
        if key not in self and default is not None:
            return default
        values = self.numbers(key)
        if len(values) != 1:
            raise self.error(f"{key} must be one number, found {len(values)}")
        return values[0]

    def if_readable(self, key: str) -> float:
        """The number, or 0. For facts that no job depends on, where Windows may have written 1.#INF."""
        try:
            return self.number(key)
        except InputError:
            return 0.0

    def positive(self, key: str, default: float | None = None) -> float:
        """A number above 0. The scanner writes 0 for what it does not know, so that too takes the default."""
        value = self.number(key, default)
        if value == 0 and default is not None:
            return default
        if value <= 0:
            raise self.error(f"{key} must be positive, found {value:g}")
        return value

    def whole(self, key: str, default: int | None = None) -> int:
        """A whole number, such as a code."""
        return self._whole(key, self.number(key, default))

    def count(self, key: str, default: int | None = None) -> int:
        """A whole number above 0, such as a size."""
        return self._whole(key, self.positive(key, default))

    def _whole(self, key: str, value: float) -> int:
        if value % 1 or abs(value) >= 2**31:
            raise self.error(f"{key} must be a whole number below 2^31, found {value:g}")
        return int(value)

    def _parsed(self, key: str, text: str) -> list[float]:
        words = text.replace(",", ".").split()  # some makers write numbers in the computer's locale
        if not all(_NUMBER.fullmatch(word) and abs(float(word)) < 1e30 for word in words):
            raise self.error(f"{key} must hold finite numbers, found {text[:40]!r}")
        return [float(word) for word in words]


@dataclass(frozen=True)
class Header(Block):
    """The main block, with the frame blocks in file order."""

    path: Path
    data_path: Path
    frame_blocks: tuple[Block, ...]
    complete: bool  # whether the last block was closed

    @property
    def kind(self) -> str:
        """What the file holds, as in FILE_TYPES. Where file_type is not set, the data file's suffix decides."""
        code = self.whole("file_type", 0) or SUFFIXES.get(self.data_path.suffix.lower()) or self.whole("file_type")
        if code not in FILE_TYPES:
            known = ", ".join(f"{number} ({name})" for number, name in FILE_TYPES.items())
            raise self.error(f"file_type is {code}, which cannot be read; these can: {known}")
        return FILE_TYPES[code]

    @property
    def model(self) -> int:
        """The code of the scanner's model, or 0 if there is none. Other makers write a name in its place."""
        return self.whole("model") if _NUMBER.fullmatch(self.text("model", "")) else 0

    @property
    def is_ct(self) -> bool:
        """Whether the modality or the unit is that of a CT image."""
        return self.whole("modality", 0) == _CT_MODALITY or self.whole("calibration_units", 0) == _HOUNSFIELD_UNITS

    @property
    def is_pet_image(self) -> bool:
        """Whether this is an image, and neither a CT nor a mu map."""
        return self.kind == "image" and not self.is_ct

    def data_type(self, *, unsigned_bytes: bool) -> np.dtype:
        """The type and byte order of the stored values."""
        code = self.whole("data_type")
        if code not in DATA_TYPES:
            raise self.error(f"data_type must be 1 to 7, found {code}")
        return np.dtype("u1" if code == 1 and unsigned_bytes else DATA_TYPES[code])

    def data_size(self) -> int:
        """The size of the data file in bytes."""
        if not self.data_path.is_file():
            raise InputError(f"{self.data_path}: no such file; the header {self.path.name} needs its data beside it")
        return self.data_path.stat().st_size

    def located_blocks(self, frame_bytes: int) -> list[tuple[Block, int]]:
        """Each frame block with the offset of its data, which are checked to lie apart and inside the data file."""
        self._check_no_block_is_missing()
        blocks = self.frame_blocks
        size = self.data_size()
        if size == len(blocks) * frame_bytes and not any("data_file_pointer" in block for block in blocks):
            return [(block, index * frame_bytes) for index, block in enumerate(blocks)]
        offsets = [_offset(block) for block in blocks]
        end = max(offsets) + frame_bytes
        if end > size:
            raise InputError(
                f"{self.data_path}: the file is cut short, or its header is wrong: it has {size} bytes, but "
                f"{len(blocks)} frame(s) of {frame_bytes} bytes need {end}"
            )
        if len(blocks) > 1 and np.diff(sorted(offsets)).min() < frame_bytes:
            raise self.error(
                f"the frames' data overlap: each has {frame_bytes} bytes, but data_file_pointer steps by less"
            )
        if size - end >= frame_bytes / 4:
            warn(f"{self.data_path}: the header accounts for only {end} of its {size} bytes; is it the right header?")
        return list(zip(blocks, offsets, strict=True))

    def _check_no_block_is_missing(self) -> None:
        n_blocks = len(self.frame_blocks)
        n_needed = max(self.whole("total_frames", 0), n_blocks, 1)
        n_whole = n_blocks if self.complete else max(n_blocks - 1, 0)
        if n_whole < n_needed:
            raise self.error(
                f"the header is cut short: it has {n_whole} whole frame block(s) "
                f"that end in {END}, and needs {n_needed}"
            )

    def timing(self, blocks: list[Block]) -> Frames:
        """The frames of these blocks, which are in order of time."""
        if len({block.number("bed_offset", 0.0) for block in blocks}) > 1:
            raise self.error("the frames have different bed_offset; scans with several bed positions cannot be read")
        start = [block.number("frame_start") for block in blocks]
        duration = [block.number("frame_duration") for block in blocks]
        with about(self.path):
            return Frames(start, duration)


def _offset(block: Block) -> int:
    words = block.numbers("data_file_pointer")
    if len(words) > 2 or any(word % 1 for word in words) or words[-1] < -(2**31) or min(words[:-1], default=0) < 0:
        raise block.error(f"data_file_pointer must be a byte offset, or its high and low word, found {words}")
    high = int(words[0]) if len(words) == 2 else 0
    low = int(words[-1])
    if low < 0:  # the scanner prints the low word as a signed number
        low += 1 << 32
    return (high << 32) + low


def header_path(path: PathName) -> Path | None:
    """The header of a data file or the header itself, if `path` is named like either."""
    path = Path(path)
    if path.suffix.lower() == ".hdr":
        return path
    if not path.name:
        return None
    for suffix in (".hdr", ".HDR"):
        beside = path.with_name(path.name + suffix)
        if beside.is_file():
            return beside
    if path.suffix.lower() == ".img" and path.with_suffix(".hdr").is_file():  # as other makers name it
        return path.with_suffix(".hdr")
    if path.suffix.lower() in SUFFIXES:
        return path.with_name(path.name + ".hdr")
    return None


def is_inveon(path: PathName) -> bool:
    """Whether `path` should be read as one of these files. NIfTI and Analyze have a binary .hdr with an .img."""
    header = header_path(path)
    if header is None:
        return False
    if not header.is_file():
        header = Path(path).with_suffix(".hdr")
        if not header.is_file():
            return True  # so that the error names the missing header
    start = first_bytes(header, _SNIFFED_BYTES)
    if b"!INTERFILE" in start.upper():
        return False
    first_word = start[:4]
    in_either_order = {int.from_bytes(first_word, "little"), int.from_bytes(first_word, "big")}
    return in_either_order.isdisjoint(_BINARY_HEADER_SIZES)


def read_header(path: PathName) -> Header:
    """The header of `path`, which is the data file or the header. The data file is the header's name less .hdr."""
    path = Path(path)
    header = header_path(path) or Path(f"{path}.hdr")
    if not header.is_file():
        cause = f"its header {header.name} is missing" if path.is_file() else "no such file"
        raise InputError(f"{path}: {cause}")
    return parse_header(read_text(header, max_bytes=MAX_HEADER_BYTES), header)


def parse_header(text: str, path: Path) -> Header:
    """The header whose file, named `path`, holds `text`."""
    blocks: list[dict[str, list[str]]] = [{}]
    closed = False
    for line in text.split("\n"):
        key, *value = line.strip().split(None, 1) or ["#"]
        if key.startswith("#"):
            continue
        if key == "frame":
            if not closed:
                raise InputError(f"{path}: a frame block starts before the block above it has ended in {END}")
            blocks.append({})
        elif closed:
            continue  # text between blocks
        closed = key == END
        if value:
            blocks[-1].setdefault(key, []).append(value[0])
    if not {"model", "file_type", "data_type"} & blocks[0].keys():
        raise InputError(
            f"{path}: not an Inveon or microPET header: it has none of the keys model, file_type, data_type"
        )
    frames = tuple(Block(lines, f"{path}: frame block {index}") for index, lines in enumerate(blocks[1:]))
    data_path, image_path = path.with_suffix(""), path.with_suffix(".img")
    if not data_path.is_file() and image_path.is_file():
        data_path = image_path
    return Header(blocks[0], str(path), path=path, data_path=data_path, frame_blocks=frames, complete=closed)
