"""Opening a file as what its header says it is."""

from ...core.files import PathName
from .header import IMAGE_KINDS, read_header
from .image import ImageFile
from .list_mode import ListModeFile
from .options import Assumptions
from .sinogram import SinogramFile

_SPECT = 2


def open_file(path: PathName, assume: Assumptions) -> ImageFile | SinogramFile | ListModeFile:
    """`path` is the data file or its header. Sizes are checked, but no data are read yet."""
    header = read_header(path)
    if header.whole("modality", 0) == _SPECT:
        raise header.error("modality is 2, SPECT, which cannot be read")
    if header.kind == "list mode":
        return ListModeFile(header, assume)
    return ImageFile(header, assume) if header.kind in IMAGE_KINDS else SinogramFile(header, assume)
