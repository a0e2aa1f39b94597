"""What the builders that start from composite frames share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import numbers, same_grid, whole_number
from ..core.errors import InputError
from .features import checked_frames, checked_window, deviations, voxel_size_for, with_frames_last
from .guide import Guide, as_guide, guide_settings
from .guide_weights import guide_rows
from .kernel import Kernel
from .mask import foreground
from .neighbours import nearest_neighbours
from .region import KernelRows, Region
from .sampling import or_default, sampling_of


@dataclass(frozen=True)
class Neighbourhood:
    """The neighbours that composite frames give, and all that a builder needs to weigh them."""

    composites: np.ndarray  # (*image_shape, composites), checked
    region: Region
    features: np.ndarray  # (voxels, composites), each composite at unit standard deviation
    neighbours: np.ndarray  # (rows, neighbours), padded with -1
    settings: dict[str, Any]  # the checked `neighbours` and `window`
    guide: Guide | None

    def kernel(self, weights: np.ndarray, method: str, **settings: Any) -> Kernel:
        """The kernel with these `weights` of the neighbours, times those of the guide."""
        guide_rows(self.region, KernelRows(self.neighbours, weights), self.guide)
        record = {"method": method, **self.settings, **settings, **guide_settings(self.guide)}
        return self.region.kernel(self.neighbours, weights, record)


def composite_neighbourhood(
    given: Any, neighbours: Any, window: Any, mask: Any, spatial_ndim: Any, voxel_size: Any, resolution: Any, guide: Any
) -> Neighbourhood:
    """Check a builder's arguments, and find each foreground voxel's nearest neighbours by the `given` composites."""
    composites = checked_frames("composites", given, spatial_ndim, usually_few=True)
    voxel_size = voxel_size_for(given, voxel_size, composites.shape[:-1])
    sampling = sampling_of(composites.shape[:-1], voxel_size, resolution)
    guide = as_guide(guide, composites, voxel_size, resolution)
    n_neighbours = whole_number("neighbours", or_default(neighbours, sampling.neighbours), minimum=1)
    window = checked_window("window", or_default(window, sampling.window))
    region = Region(foreground(composites, mask), window, sampling)
    features = (region.crop(composites) / deviations(composites)).astype(np.float32)
    one_group = np.arange(features.shape[1])[None]
    nearest = nearest_neighbours(region, features, one_group, window, n_neighbours)
    return Neighbourhood(composites, region, features, nearest, {"neighbours": n_neighbours, "window": window}, guide)


def checked_noisy(noisy: Any, composites: np.ndarray) -> np.ndarray:
    """`noisy` as float32 in the shape of the `composites`, whose activity it must roughly share."""
    array = numbers("noisy", with_frames_last("noisy", noisy))
    if not same_grid(array.shape, composites.shape):
        raise InputError(f"noisy must have the shape of the composites, {composites.shape}, found {array.shape}")
    ratio = np.abs(array.sum(dtype=np.float64)) / np.abs(composites).sum(dtype=np.float64)
    if not 0.5 < ratio < 2 and composites.min() >= 0:
        raise InputError(
            f"noisy holds {ratio:.3g} times the activity of the composites, but must hold the same: "
            "rescale images of thinned counts"
        )
    return array.reshape(composites.shape)
