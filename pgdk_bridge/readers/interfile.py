"""The reader of Interfile images, as STIR, CASToR, Siemens's e7 tools, the HRRT and MedCon write them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.options import Options as BaseOptions
from .contract import image_facts

if TYPE_CHECKING:
    from ..io.image import DynamicImage

FORMAT = "an Interfile image (.hv, .h33, .hdr)"


class Options(BaseOptions):
    """An Interfile image is read as it is."""


def sniff(path: Path) -> bool:
    """Whether the file starts with !INTERFILE, or is a data file with such a header beside it."""
    from ..io.images.interfile_header import header_of

    return header_of(path) is not None


def load(path: Path, options: Options) -> "DynamicImage":
    """The image, with its timing and its PET-BIDS facts."""
    from ..io.images.interfile import read_interfile

    return read_interfile(path)


def describe(path: Path, options: Options) -> dict[str, Any]:
    """The grid, the unit and the frames."""
    return {"format": "Interfile", "kind": "image", **image_facts(load(path, options))}
