"""The readers of the image formats that are one file, or a header with its data. The work is done in `io`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core import options
from ..io.image import DynamicImage, is_nifti, read_nifti
from ..io.images.analyze import binary_header_of, is_nifti_pair, read_pair
from ..io.images.ecat import is_ecat_7, read_ecat
from ..io.images.interfile import read_interfile
from ..io.images.interfile_header import header_of, is_multi_list
from .contract import Content, console_facts, image_facts


@dataclass(frozen=True)
class ImageReader:
    """A reader from a format's functions. `sniff` may give any true value. `name_of` and `facts` serve `pgdk info`."""

    FORMAT: str
    sniff: Callable[[Path], object]
    read: Callable[..., DynamicImage]
    name_of: Callable[[Path], str]
    facts: Callable[[DynamicImage], dict[str, Any]] = image_facts
    content: Content | None = None
    Options: type[options.Options] = options.Options

    def holds(self, path: Path) -> Content | None:
        return self.content

    def load(self, path: Path, options: Any) -> DynamicImage:
        return self.read(path, **options.given())

    def describe(self, path: Path, options: Any) -> dict[str, Any]:
        return {"format": self.name_of(path), "kind": "image", **self.facts(self.load(path, options))}


class EcatOptions(options.Options):
    """What ECAT 7 takes."""

    ecat_calibration: bool | None = options.option("ECAT 7: apply the calibration factor. Default: if it is due.")


NIFTI = ImageReader("a NIfTI image (.nii, .nii.gz)", is_nifti, read_nifti, lambda _: "NIfTI")
INTERFILE = ImageReader(
    "an Interfile image (.hv, .h33, .hdr)",
    lambda path: header_of(path) or is_multi_list(path),
    read_interfile,
    lambda _: "Interfile",
)
ECAT = ImageReader(
    "an ECAT 7 image (.v)", is_ecat_7, read_ecat, lambda _: "ECAT 7", console_facts, Content.PET_IMAGE, EcatOptions
)
ANALYZE = ImageReader(
    "an Analyze or NIfTI pair (.hdr and .img)",
    binary_header_of,
    read_pair,
    lambda path: "NIfTI pair" if is_nifti_pair(path) else "Analyze",
)
