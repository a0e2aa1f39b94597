"""The reader of Siemens Inveon and microPET files. The work is done in `scanners.inveon`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..io.options import refuse_options
from ..scanners.inveon.header import COUNT_KINDS, IMAGE_KINDS, is_inveon, read_header
from ..scanners.inveon.options import Assumptions, InveonOptions
from .contract import Content, timing_facts

if TYPE_CHECKING:
    from ..io.images.sinogram_stack import SinogramStack
    from ..scans.scan import Scan

FORMAT = "an Inveon file (with its .hdr beside it)"
COMMAND_OPTIONS = {"info": ("assume",), "convert": ("frames", "rebin", "assume"), "denoise": ()}
Options = InveonOptions


def sniff(path: Path) -> bool:
    """Whether this is a data file with a text header beside it, or that header, or is named like either."""
    return is_inveon(path)


def holds(path: Path) -> Content:
    """What the header says that the file is. The name is enough to know list mode."""
    if path.suffix.lower() == ".lst":
        return Content.RAW_DATA
    header = read_header(path)
    if header.kind in IMAGE_KINDS:
        return Content.PET_IMAGE if header.is_pet_image else Content.OTHER_IMAGE
    return Content.RAW_DATA if header.kind in COUNT_KINDS else Content.CORRECTION


def load(path: Path, options: InveonOptions) -> Any:
    """A scan from list mode or sinograms, a `DynamicImage` from an image, and a `SinogramFile` from a correction."""
    from ..scanners.inveon.files import open_file
    from ..scanners.inveon.image import ImageFile

    if (kind := read_header(path).kind) in COUNT_KINDS:
        return load_for_calibration(path, options)[0]
    file = open_file(path, Assumptions.of(options.assume))
    what = "an image" if isinstance(file, ImageFile) else f"a file of {kind}"
    refuse_options(path, what, options.given(), allowed=["assume"])
    return file.read() if isinstance(file, ImageFile) else file


def describe(path: Path, options: InveonOptions) -> dict[str, Any]:
    """What the header says, checked against the data. List mode is read through, to count its events."""
    from ..scanners.inveon.summary import summarise

    facts, frames = summarise(path, options)
    return facts | timing_facts(frames)


def sinograms(path: Path, options: InveonOptions) -> "SinogramStack":
    """The counts or a correction as one stack of sinograms per frame."""
    from ..scanners.inveon.stack import sinogram_stack

    return sinogram_stack(path, options)


def load_for_calibration(path: Path, options: InveonOptions) -> tuple["Scan", dict[str, Any]]:
    """The scan, and the facts on which the scale of its image depends."""
    from ..scanners.common.assembly import assemble_scan
    from ..scanners.inveon.load import InveonData
    from .anatomy import load_anatomy

    return assemble_scan(InveonData(path, options), load_anatomy)
