"""Finding where the activity is, so that the empty part of the field of view costs nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import ndimage

from ...core.errors import warn
from ...core.grid import Grid, voxel_centres
from ...io.options import RawDataOptions
from ...operators.base import Operator
from ...recon.em import em_steps
from ...scans.scan import Subset

_MARGIN = 2  # around the activity, in coarse pixels
_COVERING_SHARE = 0.95  # of the field of view
# Shares of the counts. Scatter is left out of the active pixels, but not of the counts along the axis.
_TOLERATED_ACROSS = 0.02
_TOLERATED_ALONG = 0.1
_SURROUNDINGS_WIDTH = 0.45  # of the field of view: wide enough that an animal is the smaller part
_SHARE_OF_BODY = 0.1
_TIMES_SURROUNDINGS = 3.0
_LEAST_COUNTS = 12.0


@dataclass(frozen=True, kw_only=True)
class AxialView:
    """A scan's counts as seen along the axis, for a coarse 2D image of each of some parts of the scan.

    Single frames must have a say, since the injection site in a mouse's tail can be brightest for only a few seconds.

    Attributes
    ----------
    grid, projector
        The coarse square grid, and the projector from it to the lines.
    prompts, randoms
        Of shape (lines, parts). The randoms are divided by the line's relative efficiency.
    sensitivity, in_field
        The back projection of all lines' relative efficiencies, and the pixels to reconstruct.
    n_subsets, n_updates
        Those of OSEM.
    z, net_counts
        The z in mm of the middles of some LORs, and the share of all prompts that each stands for, less randoms.
    """

    grid: Grid
    projector: Operator
    prompts: np.ndarray
    randoms: np.ndarray
    sensitivity: np.ndarray
    in_field: np.ndarray
    n_subsets: int
    n_updates: int
    z: np.ndarray
    net_counts: np.ndarray


def fitted_grid(
    grid: Grid, field_of_view: Grid, along_axis: Callable[[Grid], AxialView | None], options: RawDataOptions
) -> Grid:
    """`grid`, cropped in x and y to the activity unless the options say otherwise. It warns of activity beyond it."""
    crop = options.shape is None if options.crop is None else options.crop
    is_covering = (np.abs(_edges(grid)) >= _COVERING_SHARE * np.abs(_edges(field_of_view))).all()
    if (is_covering and not crop) or (view := along_axis(field_of_view)) is None:
        return grid
    counts = _counts_per_pixel(view)
    # The counts of all lines through a pixel stand for the variance of its own.
    variance = view.projector.adjoint(view.prompts) / np.float32(view.grid.voxel_size[0])
    parts = range(counts.shape[-1])
    is_active = np.stack([_active_pixels(counts[..., part], variance[..., part], view.in_field) for part in parts], -1)
    if not is_covering:
        _warn_if_outside(grid, view, counts * is_active)
    return _cropped(grid, view.grid, np.max(is_active, -1)) if crop and is_active.any() else grid


def _counts_per_pixel(view: AxialView) -> np.ndarray:
    """The counts that each pixel gave, by OSEM, of shape (x, y, parts)."""
    n = view.n_subsets
    sensitivity = view.sensitivity[..., None]
    subsets = [
        Subset(view.projector.subset(i, n)[0], view.prompts[i::n], view.randoms[i::n], sensitivity / np.float32(n))
        for i in range(n)
    ]
    start = view.in_field[..., None] * (view.prompts.sum(0) / sensitivity[view.in_field].sum())
    steps = em_steps(start, subsets, None, np.ones(view.prompts.shape[1], np.float32))
    return next(islice(steps, view.n_updates - 1, None)) * sensitivity


def _warn_if_outside(grid: Grid, view: AxialView, active_counts: np.ndarray) -> None:
    low, high = _edges(grid)
    pixel = view.grid.voxel_size[0]
    places = voxel_centres(view.grid, 0)
    is_outside = ~np.outer(*((places > low[axis] - pixel) & (places < high[axis] + pixel) for axis in (0, 1)))
    if (active_counts[is_outside].sum(0) > _TOLERATED_ACROSS * active_counts.sum((0, 1))).any():
        reach = np.abs(places[np.argwhere(active_counts.any(-1))]).max()
        warn(
            f"there is activity outside the image, which makes its rim too bright: it reaches {reach:.0f} mm from "
            "the axis; enlarge --shape, or leave it out"
        )
    if (beyond := view.net_counts[(view.z < low[2]) | (view.z > high[2])].sum()) > _TOLERATED_ALONG:
        warn(
            f"{beyond:.0%} of the counts come from beyond the first or the last plane of the image, "
            f"which makes its ends too bright: the scanner is {np.ptp(view.z):.0f} mm long; enlarge --shape"
        )


def _edges(grid: Grid) -> np.ndarray:
    """The grid's lowest and highest corner in mm, of shape (2, 3)."""
    return grid.origin + np.array([np.zeros(3), grid.shape]) * grid.voxel_size - np.divide(grid.voxel_size, 2)


def _active_pixels(counts: np.ndarray, variance: np.ndarray, in_field: np.ndarray) -> np.ndarray:
    """The pixels with counts beyond chance, and either a tenth of the body's level or thrice their surroundings'.

    So a faint second animal counts, and the haze of scatter does not.
    """
    local = ndimage.uniform_filter(counts, 3, mode="constant") * 9  # the sum of 3 x 3 pixels
    ranked = np.sort(local[in_field]).astype(np.float64)
    # Half of all counts lie in pixels that are brighter than the body's level.
    halfway = np.searchsorted(ranked.cumsum(), ranked.sum() / 2)
    body_level = ranked[min(halfway, len(ranked) - 1)]
    odd_width = round(len(counts) * _SURROUNDINGS_WIDTH) | 1
    surroundings = ndimage.median_filter(np.where(in_field, local, np.median(ranked)), odd_width)
    deviations = (local - _LEAST_COUNTS) / np.sqrt(np.maximum(variance, 1e-6))
    is_in_body = (local > _SHARE_OF_BODY * body_level) & (deviations > 1)
    # Chance specks in the haze of a short frame also stand out from their surroundings, by up to 2.5 deviations.
    stands_out = (local > _TIMES_SURROUNDINGS * surroundings) & (deviations > 3.5)
    return is_in_body | stands_out


def _cropped(grid: Grid, coarse: Grid, is_active: np.ndarray) -> Grid:
    """The voxels of `grid` in the box around the active pixels of `coarse`, or all if that box misses them."""
    first = [0, 0, 0]
    shape = list(grid.shape)
    reach = (_MARGIN + 0.5) * coarse.voxel_size[0]
    for axis in (0, 1):
        active = voxel_centres(coarse, axis)[is_active.any(1 - axis)]
        centres = voxel_centres(grid, axis)
        kept = np.flatnonzero((centres >= active[0] - reach) & (centres <= active[-1] + reach))
        if len(kept) < 2:
            return grid
        first[axis] = kept[0]
        shape[axis] = len(kept)
    shift = np.eye(4)
    shift[:3, 3] = first
    origin = np.array(grid.origin) + np.array(first) * grid.voxel_size
    return Grid(shape, grid.voxel_size, origin=origin, affine=grid.affine @ shift)
