"""How finely the voxels sample the scanner's resolution, and the defaults that follow from it."""

from dataclasses import dataclass, replace
from math import ceil, prod
from typing import Any

import numpy as np

from ..core.checks import Shape, numbers
from ..core.errors import InputError
from ..core.grid import per_axis

AUTO = "auto"
# The paper's values, which are for about two voxels per FWHM.
USUAL_NEIGHBOURS = 100
USUAL_WINDOW = 11
_USUAL_VOXELS_PER_FWHM = 2
# Few scanners are coarser than this, so larger voxels are taken to undersample.
_COARSEST_RESOLUTION_MM = 4.5


@dataclass(frozen=True)
class Sampling:
    """The voxels of an image, measured against its resolution.

    Attributes
    ----------
    voxels_per_fwhm
        The resolution in voxels along each axis of the image; 0 along an axis of length 1.
    reach_shares
        How many voxels a search window reaches along each axis, for each voxel along the finest.
    """

    voxels_per_fwhm: tuple[float, ...]
    reach_shares: tuple[float, ...]

    @property
    def neighbours(self) -> int:
        """100, or fewer where a resolution cell holds fewer voxels than in the paper: 60 in a brain at 4 mm.

        They fall only with the cube root of that share, since fewer would cost noise.
        """
        share = prod(voxels / _USUAL_VOXELS_PER_FWHM for voxels in self.voxels_per_fwhm if voxels)
        return min(10 * round(USUAL_NEIGHBOURS / 10 * share ** (1 / 3)), USUAL_NEIGHBOURS)

    @property
    def window(self) -> int:
        """The side of the first search window along the finest axis, in voxels: 11, or less for coarse voxels."""
        n_axes = max(int(np.count_nonzero(self.voxels_per_fwhm)), 1)
        finest = max(self.voxels_per_fwhm) or _USUAL_VOXELS_PER_FWHM
        reach = round(USUAL_WINDOW // 2 * finest / _USUAL_VOXELS_PER_FWHM)
        reach_for_all_neighbours = ceil((self.neighbours ** (1 / n_axes) - 1) / 2)
        return min(2 * max(reach, reach_for_all_neighbours) + 1, USUAL_WINDOW)

    def at_least(self, voxels: float) -> "Sampling":
        """The sampling for a test in which the noise of single voxels must not pass for structure."""
        return replace(self, voxels_per_fwhm=tuple(max(own, voxels) if own else 0 for own in self.voxels_per_fwhm))


def sampling_of(image_shape: Shape, voxel_size: Any = None, resolution: Any = None) -> Sampling:
    """The sampling of an image. Without `voxel_size` it is the paper's.

    Parameters
    ----------
    image_shape
        The spatial axes.
    voxel_size
        In mm: one number, or one per axis. A 2D image may have a third value, its slice thickness.
    resolution
        The FWHM of the image's blur in mm. It is taken to be at least two of the finest voxels, or 4.5 mm if that is
        less, since the blur that a reconstruction models is often only a part of the whole.
    """
    is_long = np.array(image_shape) > 1
    if voxel_size is None:
        if resolution is not None:
            raise InputError("resolution is in mm, so it needs voxel_size")
        return Sampling(tuple((_USUAL_VOXELS_PER_FWHM * is_long).tolist()), (1.0,) * len(image_shape))
    sizes = checked_voxel_size(voxel_size, len(image_shape))
    finest = sizes[is_long].min() if is_long.any() else sizes.min()
    fwhm = min(_USUAL_VOXELS_PER_FWHM * finest, _COARSEST_RESOLUTION_MM)
    if resolution is not None:
        stated = numbers("resolution", resolution, dtype=np.float64, non_negative=True)
        if stated.ndim:
            raise InputError(f"resolution must be one number, a FWHM in mm, found {stated.tolist()}")
        fwhm = max(fwhm, float(stated))
    voxels_per_fwhm = np.maximum(fwhm / sizes, 1) * is_long
    return Sampling(tuple(voxels_per_fwhm.tolist()), tuple(np.minimum(finest / sizes, 1).tolist()))


def or_default(value: Any, default: int) -> Any:
    """`default` in place of "auto"."""
    return default if isinstance(value, str) and value == AUTO else value


def checked_voxel_size(voxel_size: Any, n_axes: int) -> np.ndarray:
    """One positive size in mm for each axis. A 2D image may be given a third, its slice thickness."""
    sizes = numbers("voxel_size", voxel_size, dtype=np.float64)
    if sizes.shape == (3,) and n_axes == 2:
        sizes = sizes[:2]
    elif sizes.shape == (2,) and n_axes == 3:
        raise InputError(f"voxel_size needs three values for an image of three axes, found {sizes.tolist()}")
    sizes = per_axis("voxel_size", sizes, n_axes)
    if (sizes <= 0).any():
        raise InputError(f"voxel_size must be positive (mm), found {sizes.tolist()}")
    return sizes
