"""`pgdk info`: what a file holds, without the names of people or animals."""

from pathlib import Path
from typing import Any

from ..readers.contract import image_facts
from ..readers.loading import is_nifti_folder, load_image
from ..readers.registry import parse_options, reader_for


def describe(path: Path, **options: Any) -> dict[str, Any]:
    """The facts of anything that `load` takes, fit for JSON. A key ends in its unit, and unknown facts are left out."""
    if is_nifti_folder(path):
        facts = {"format": "NIfTI series", "kind": "image", **image_facts(load_image([path], **options))}
    else:
        reader = reader_for(path)
        facts = reader.describe(path, parse_options(reader, path, options))
    return {key: value for key, value in facts.items() if value is not None}
