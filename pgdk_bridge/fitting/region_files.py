"""The atlas and the masks of a fit, which follow the guide if it was moved onto the image."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.files import PathName, about
from ..io.image import DynamicImage
from ..io.images.regions import read_atlas, read_image_mask, same_voxels
from ..io.tables.transform import read_transform
from .options import FitSource

_FLAG = "--atlas-transform"


@dataclass(frozen=True)
class RegionFiles:
    """Reads regions onto the grid of `image`. `remarks` collects a line for each file that was moved."""

    image: DynamicImage
    source: FitSource
    remarks: list[str] = field(default_factory=list)

    def atlas(self, path: PathName) -> tuple[np.ndarray, dict[int, str]]:
        return read_atlas(path, self.image, transform_of=partial(self._transform, path))

    def mask_rows(self, path: PathName, *, is_one_region: bool = False) -> np.ndarray:
        transform_of = partial(self._transform, path)
        return np.flatnonzero(read_image_mask(path, self.image, is_one_region=is_one_region, transform_of=transform_of))

    def _transform(self, path: PathName, regions: DynamicImage) -> np.ndarray | None:
        """The matrix (4, 4) in mm that moves these `regions` onto the image, or None if they lie there."""
        given = self.source.atlas_transform
        guide = self.image.acquisition.anatomical_guide or {}
        guide_was_moved = "Transform" in guide
        if given == "none" or (given is None and not guide_was_moved):
            return None
        own = regions.data.shape[:3], regions.affine
        of_image = self.image.data.shape[:3], self.image.affine
        of_guide = (tuple(guide["Shape"]), np.array(guide["Affine"])) if "Affine" in guide else of_image
        on_image = same_voxels(*own, *of_image)
        on_guide = guide_was_moved and same_voxels(*own, *of_guide)
        is_mask_beside_atlas = self.source.atlas not in (None, Path(path))
        if on_image and not on_guide and (given is None or is_mask_beside_atlas):
            return None  # it was drawn on the image
        if given is None and on_image == on_guide:
            raise InputError(
                f"{path}: the guide was moved onto the image, and this file's grid does not show which of the two it "
                f"was drawn on. Give {_FLAG} guide if it goes with the guide, or {_FLAG} none"
            )
        follows_guide = given in (None, "guide")
        if follows_guide and not guide_was_moved:
            raise InputError(f"{_FLAG} guide: the image's sidecar names no guide that was moved")
        with about(_FLAG):
            matrix = read_transform(guide["Transform"] if follows_guide else given, regions, self.image)
        self.remarks.append(
            f"{Path(path).name} is moved onto the image {'with the guide' if follows_guide else 'as given'}"
        )
        return matrix
