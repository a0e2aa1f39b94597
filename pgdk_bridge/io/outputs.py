"""Whether an image and its sidecar may be written."""

from collections.abc import Iterable
from pathlib import Path

from ..core.errors import InputError
from ..core.files import PathName
from ..core.outputs import check_replaceable, is_among
from .image import is_nifti
from .images.analyze import binary_header_of
from .sidecars.inheritance import sidecar_path

_IMAGE_ENDINGS = (".nii.gz", ".nii", ".img", ".img.gz")


def has_sidecars(path: Path) -> bool:
    """Whether this is an image that is read with JSON sidecars. ECAT, Interfile and Inveon have their own headers."""
    return is_nifti(path) or binary_header_of(path) is not None


def check_image_output(path: Path, *, overwrite: bool, inputs: Iterable[PathName | None] = ()) -> None:
    """Refuse an image that cannot be written, or would replace one of the `inputs` or another image's sidecar."""
    if not is_nifti(path):
        raise InputError(f"{path}: the name of an image must end in .nii.gz or .nii")
    read = [Path(file) for file in inputs if file is not None]
    read += [sidecar_path(file) for file in read if file.is_file() and has_sidecars(file)]
    sidecar = sidecar_path(path)
    check_replaceable([path, sidecar], overwrite=True, inputs=read)
    check_sidecar_is_free(path)
    earlier = [path.name, sidecar.name] if path.exists() else []
    check_replaceable([path, sidecar], overwrite=overwrite, written_before=earlier)


def check_sidecar_is_free(image: Path) -> None:
    """Refuse to write `image` if its sidecar exists and belongs to another image too, as pet.json does to pet.nii."""
    sidecar = sidecar_path(image)
    if not sidecar.is_file():
        return
    for ending in _IMAGE_ENDINGS:
        other = sidecar.with_name(sidecar.stem + ending)
        if other.is_file() and has_sidecars(other) and not is_among(other, [image]):
            raise InputError(f"{sidecar} is the sidecar of {other.name}, and would be replaced; choose another output")
