"""Where the result of each subject of a PET-BIDS dataset goes, so that none replaces another's."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.outputs import OutputInUseError, locked
from ..io.image import read_volume, sidecar_path
from ..io.sidecars.bids import Dataset
from ..io.text import read_json
from .result_folder import earlier_run

# Every reconstruction lists these among its parameters, and no scanner's image does.
_OWN_PARAMETERS = ("psf", "subsets", "seed")


@contextmanager
def subjects_result_folder(dataset: Dataset) -> Iterator[Path]:
    """Lock the subject, and give its result folder, locked too. Other subjects may run at the same time.

    The first subject's folder is the dataset's own. Each further one has a folder under derivatives/pgdk-bridge.
    """
    further = dataset.root / "derivatives" / "pgdk-bridge" / f"sub-{dataset.subject}"
    with ExitStack() as stack:
        stack.enter_context(locked(dataset.image_path.parent))
        _check_image_was_reconstructed(dataset.image_path)
        folder = further
        if not earlier_run(further).files and not _root_is_taken(dataset):
            try:
                stack.enter_context(locked(dataset.root))
                folder = dataset.root
            except OutputInUseError:  # by the first subject, unless this one is the first
                if earlier_run(dataset.root).files:
                    raise
        stack.enter_context(locked(folder))
        yield folder


def _root_is_taken(dataset: Dataset) -> bool:
    """Whether the dataset's own folder holds the result of another subject."""
    earlier = earlier_run(dataset.root)
    if not earlier.files:
        return False
    if earlier.subject is not None:
        return earlier.subject != dataset.subject
    # Release 0.1.0 did not record the subject, but its image tells.
    if not any(dataset.root.glob("sub-*/pet/*_pet.nii.gz")):
        return False
    with suppress(InputError):
        return not np.array_equal(read_volume(dataset.image_path)[0], read_volume(dataset.root / "pet.nii.gz")[0])
    return True


def _check_image_was_reconstructed(image: Path) -> None:
    if not image.exists():
        return
    labels = None
    with suppress(InputError):
        labels = read_json(sidecar_path(image)).get("ReconMethodParameterLabels")
    if not isinstance(labels, list) or any(name not in labels for name in _OWN_PARAMETERS):
        raise InputError(
            f"{image} exists, and is no earlier result of this command, so not even --overwrite replaces it; "
            "choose another --subject or another dataset"
        )
