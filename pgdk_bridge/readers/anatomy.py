"""An MR image, a CT image or a mu map, from any format that a reader claims."""

from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.files import PathName, about
from ..core.grid import checked_affine
from ..io.image import DynamicImage
from .contract import Content
from .loading import load_image
from .registry import content_of, reader_for


def load_anatomy(path: PathName, *, assume: Any = None) -> DynamicImage:
    """One volume (x, y, z, 1), which may hold NaN, with its place in the patient.

    DICOM is a folder with one CT or MR series, or one file of it, and gives the sidecar key "Modality". `assume` goes
    to a reader that has that option.
    """
    path = Path(path)
    reader = reader_for(path)
    if content_of(path) in (Content.RAW_DATA, Content.CORRECTION):
        raise InputError(f"{path}: this is not an image, but an MR or CT image is needed")
    options = {"assume": assume} if "assume" in reader.Options.model_fields else {}
    image = reader.load_anatomy(path) if hasattr(reader, "load_anatomy") else load_image([path], **options)
    with about(path):
        check_one_volume(image)
    return image


def check_one_volume(image: DynamicImage) -> None:
    """Refuse an image that has several frames, or no usable affine."""
    if image.data.shape[-1] != 1:
        raise InputError(f"an MR or CT image has one volume, found {image.data.shape[-1]}")
    checked_affine(image.affine)
