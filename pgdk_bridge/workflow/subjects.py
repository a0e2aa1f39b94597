"""Where the result of each subject of a PET-BIDS dataset goes, so that none replaces another's."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.errors import InputError
from ..core.outputs import locked
from ..io.sidecars.bids import DERIVATIVES, Dataset
from ..io.sidecars.inheritance import sidecar_path
from ..io.text import read_json

# Every reconstruction lists these among its parameters, and no scanner's image does.
_OWN_PARAMETERS = ("psf", "subsets", "seed")


@contextmanager
def subjects_result_folder(dataset: Dataset) -> Iterator[Path]:
    """Lock the subject, and give its result folder, locked too. Other subjects may run at the same time."""
    folder = dataset.root / DERIVATIVES / f"sub-{dataset.subject}"
    with locked(dataset.image_path.parent), locked(folder):
        _check_image_was_reconstructed(dataset.image_path)
        yield folder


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
