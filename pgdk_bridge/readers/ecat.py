"""The reader of ECAT 7 images, as the HR+, the HRRT and other CTI and Siemens scanners write them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.options import Options as BaseOptions
from ..io.first_bytes import first_bytes
from .contract import Content, console_facts

if TYPE_CHECKING:
    from ..io.image import DynamicImage

FORMAT = "an ECAT 7 image (.v)"
_MAGIC = b"MATRIX7"


class Options(BaseOptions):
    """An ECAT image is read as it is."""


def sniff(path: Path) -> bool:
    """Whether the file starts with ECAT 7's mark, under any name."""
    return first_bytes(path, len(_MAGIC)) == _MAGIC


def holds(path: Path) -> Content:
    """Only images are read from ECAT; `load` names whatever else a file holds."""
    return Content.PET_IMAGE


def load(path: Path, options: Options) -> "DynamicImage":
    """The image, with its timing and its PET-BIDS facts."""
    from ..io.images.ecat import read_ecat

    return read_ecat(path)


def describe(path: Path, options: Options) -> dict[str, Any]:
    """The scanner, the tracer, the grid and the frames."""
    return {"format": "ECAT 7", "kind": "image", **console_facts(load(path, options))}
