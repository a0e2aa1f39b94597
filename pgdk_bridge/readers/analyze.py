"""The reader of Analyze images and NIfTI pairs: a binary .hdr with an .img, and perhaps a SIF with their timing."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.options import Options as BaseOptions
from .contract import image_facts

if TYPE_CHECKING:
    from ..io.image import DynamicImage

FORMAT = "an Analyze or NIfTI pair (.hdr and .img)"


class Options(BaseOptions):
    """A pair is read as it is."""


def sniff(path: Path) -> bool:
    """Whether this is either file of a pair whose header is binary. An Inveon's and an Interfile's are text."""
    from ..io.images.analyze import binary_header_of

    return binary_header_of(path) is not None


def load(path: Path, options: Options) -> "DynamicImage":
    """The image, with the timing of the JSON sidecar or the SIF beside it."""
    from ..io.images.analyze import read_pair

    return read_pair(path)


def describe(path: Path, options: Options) -> dict[str, Any]:
    """The grid, the directions of its axes and the frames."""
    from ..io.images.analyze import is_nifti_pair

    facts = image_facts(load(path, options))
    return {"format": "NIfTI pair" if is_nifti_pair(path) else "Analyze", "kind": "image", **facts}
