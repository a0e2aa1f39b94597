"""Each voxel's nearest neighbours in feature space, within a window around it."""

import numpy as np

from ..compiled.planes import empty_planes, fill_planes
from ..compiled.search import search
from ..core.errors import InputError
from .region import Region

_MOST_COMPARISONS = 10**11
_GUIDE_OVER_PET = 1.5


class NeighbourSearch:
    """Searches a region for neighbours as often as needed, always in the same memory."""

    def __init__(self, region: Region, n_frames: int, guide: np.ndarray | None = None) -> None:
        """`guide` is what `guide_feature` gives. It joins every group of frames."""
        self._region = region
        self._guide = guide
        self._planes = empty_planes(n_frames + (guide is not None), region.size)

    def find(
        self,
        features: np.ndarray,
        groups: np.ndarray,
        windows: np.ndarray | int,
        *,
        out: np.ndarray,
    ) -> np.ndarray:
        """`nearest_neighbours` into `out`."""
        region = self._region
        reach = region.reach(np.broadcast_to(windows, region.rows.shape))
        window_voxels = int(np.minimum(2 * reach.max(0) + 1, region.shape).prod())
        if len(region.rows) * window_voxels > _MOST_COMPARISONS:
            raise InputError(
                f"searching {window_voxels} voxels for each of {len(region.rows)} would take hours; "
                "give a smaller window"
            )
        fill_planes(features, self._planes)
        if self._guide is not None:
            groups = self._with_guide(self._guide, groups, features.shape[1])
        search(self._planes, region.shape, region.rows, reach, groups, out)
        return out

    def _with_guide(self, guide: np.ndarray, groups: np.ndarray, n_frames: int) -> np.ndarray:
        """Put the guide behind the frames, scaled against the spread of a whole group, and add it to each group."""
        region = self._region
        planes = self._planes[:, : region.size]
        variance = np.mean([plane[region.rows].var(dtype=np.float64) for plane in planes[:n_frames]])
        planes[n_frames] = guide * np.float32(_GUIDE_OVER_PET * np.sqrt(variance * groups.shape[1]))
        return np.column_stack([groups, np.full(len(groups), n_frames)])


def nearest_neighbours(
    region: Region, features: np.ndarray, groups: np.ndarray, windows: np.ndarray | int, n: int
) -> np.ndarray:
    """For each foreground voxel, the `n` voxels that most groups of frames count among its `n` nearest.

    The voxel itself is always chosen. Ties go to the voxel that is nearer in space.

    Parameters
    ----------
    region : Region
        The foreground, and the box around it.
    features : ndarray, shape (region.size, n_frames)
        The values by which voxels are compared.
    groups : ndarray of int, shape (n_groups, group_size)
        The frames of each group.
    windows : int, or ndarray of shape (n_rows,)
        The side of the search window in voxels, for all rows or for each. 0 is the whole image.
    n : int
        The number of neighbours.

    Returns
    -------
    ndarray of int32, shape (n_rows, at most n)
        Voxel numbers within the region's box. A row with too few neighbours is padded with -1.
    """
    width = region.row_width(n, int(np.max(windows)))
    neighbours = np.empty((len(region.rows), width), np.int32)
    return NeighbourSearch(region, features.shape[1]).find(features, groups, windows, out=neighbours)
