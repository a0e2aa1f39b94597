"""The stored values of a DICOM file, which are read only after all headers have been checked."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import dcmread
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.pixels import get_decoder
from pydicom.uid import UID, DeflatedExplicitVRLittleEndian, ImplicitVRLittleEndian

from ...core.errors import InputError
from .attributes import Attributes

_PIXEL_DATA = 0x7FE00010
_FLOAT_TYPES = {0x7FE00008: "f4", 0x7FE00009: "f8"}
_UNDEFINED_LENGTH = 0xFFFFFFFF
_MOST_PIXELS_ON_A_SIDE = 4096


@dataclass(frozen=True, slots=True)
class Pixels:
    """The `count` 2D images of one file. Plain values start at the byte `offset`; None if pydicom must decode them."""

    path: Path
    count: int
    rows: int
    columns: int
    dtype: np.dtype
    offset: int | None

    def read(self) -> np.ndarray:
        """The stored values, of shape (count, rows, columns)."""
        shape = (self.count, self.rows, self.columns)
        try:
            if self.offset is not None:
                n_values = self.count * self.rows * self.columns
                return np.fromfile(self.path, self.dtype, n_values, offset=self.offset).reshape(shape)
            dataset = dcmread(self.path, force=True)
            dataset.file_meta.setdefault("TransferSyntaxUID", ImplicitVRLittleEndian)
            return dataset.pixel_array.reshape(shape)
        except Exception:  # pydicom's decoders have no one type of error
            raise InputError(f"{without_name(self.path)}: its pixel data cannot be decoded") from None


def without_name(path: Path) -> str:
    """Words for a file that do not use its name, which scanners make of the patient's name or of a UID."""
    try:
        return f"the file of {path.stat().st_size} bytes"
    except OSError:
        return "a file"


def locate_pixels(dataset: Dataset, path: Path) -> Pixels:
    """Where the values of a file are, checked against the file's size. `dataset` was read with them deferred."""
    header = Attributes(dataset)
    rows = header.count("Rows")
    columns = header.count("Columns")
    count = header.count("NumberOfFrames") or 1
    tag = next((tag for tag in (_PIXEL_DATA, *_FLOAT_TYPES) if tag in dataset), None)
    if tag is None:
        raise InputError("it is cut short, or has no pixel data")
    if not (0 < rows <= _MOST_PIXELS_ON_A_SIDE and 0 < columns <= _MOST_PIXELS_ON_A_SIDE):
        raise InputError(f"its images have {rows} rows and {columns} columns")
    if header.count("SamplesPerPixel") > 1:
        raise InputError("it is a colour picture, which holds no activity")
    element = dataset.get_item(tag, keep_deferred=True)
    if not isinstance(element, RawDataElement):
        raise InputError("its pixel data are empty or damaged")
    dtype = _value_type(header, tag).newbyteorder("<" if element.is_little_endian else ">")
    syntax = Attributes(dataset.file_meta).text("TransferSyntaxUID")
    if element.length == _UNDEFINED_LENGTH:
        _check_decoder(UID(syntax))
        return Pixels(path, count, rows, columns, dtype, None)
    needed = count * rows * columns * dtype.itemsize
    is_deflated = syntax == DeflatedExplicitVRLittleEndian
    if element.length < needed or (not is_deflated and element.value_tell + needed > path.stat().st_size):
        raise InputError(f"it is cut short: {count} image(s) of {columns} x {rows} need {needed} bytes")
    if element.length > needed + 1:
        raise InputError(f"its pixel data have {element.length} bytes, but its header accounts for {needed}")
    has_unused_bits = tag == _PIXEL_DATA and header.count("BitsStored") not in (0, 8 * dtype.itemsize)
    offset = None if is_deflated or has_unused_bits else element.value_tell
    return Pixels(path, count, rows, columns, dtype, offset)


def _value_type(header: Attributes, tag: int) -> np.dtype:
    if tag in _FLOAT_TYPES:
        return np.dtype(_FLOAT_TYPES[tag])
    bits = header.count("BitsAllocated")
    if bits not in (8, 16, 32):
        raise InputError(f"BitsAllocated is {bits}, but 8, 16 or 32 can be read")
    is_signed = header.number("PixelRepresentation")
    if is_signed not in (0, 1):
        raise InputError("PixelRepresentation does not say whether the values are signed")
    return np.dtype(f"{'i' if is_signed else 'u'}{bits // 8}")


def _check_decoder(syntax: UID) -> None:
    try:
        is_available = get_decoder(syntax).is_available
    except NotImplementedError:
        raise InputError("its pixel data are compressed in an unknown way; export the series uncompressed") from None
    if not is_available:
        raise InputError(
            f"its pixel data are compressed ({syntax.name}); install a decoder with `pip install python-gdcm`, "
            "or export the series uncompressed"
        )
