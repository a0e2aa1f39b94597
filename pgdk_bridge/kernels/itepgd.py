"""itePGDK: the kernel learnt from the noisy frames themselves (Miranda and Staelens, 2025)."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import whole_number
from ..core.errors import InputError
from ..core.files import PathName
from ..core.progress import start_task
from .features import checked_frames, checked_window, voxel_size_for
from .few_frames import rows_of_few_frames
from .groups import least_correlated_groups
from .guide import Guide, as_guide, guide_settings
from .guide_weights import guide_rows
from .kernel import Kernel
from .mask import default_mask, foreground
from .references import limit_own_weight
from .region import KernelRows, Region
from .rounds import denoise, fit, grow_windows, merge, starting_point, vote
from .sampling import AUTO, USUAL_WINDOW, Sampling, or_default, sampling_of
from .workspace import ItePGDSettings, Workspace

FEWEST_FRAMES = 3
ROUNDS_FILE = "itepgd-{identity}.rounds"
_FEWEST_FRAMES_WITH_GUIDE = 12
_DEFAULT_MAX_WINDOW = 15
_PAPERS_ROUNDS = 10
_REFINED_ROUNDS = 3
# Shares of the paper's number. In a plane, more would reach beyond a small lesion.
_NEIGHBOURS_IN_VOLUME = 0.5
_NEIGHBOURS_IN_PLANE = 0.4
_FINEST_RESOLUTION = 1.5  # voxels


def itepgd_kernel(
    frames: Array,
    *,
    preset: str | None = None,
    neighbours: int | str = AUTO,
    group_size: int = 4,
    rounds: int | str = AUTO,
    window: int | str | None = AUTO,
    max_window: int | None = None,
    reference: str = "multiply",
    kem: Callable[[Kernel], Array] | None = None,
    refine: bool | None = None,
    mask: Any = None,
    seed: int = 0,
    spatial_ndim: int | None = None,
    voxel_size: Any = None,
    resolution: float | None = None,
    guide: Any = None,
    checkpoint: PathName | None = None,
) -> Kernel:
    """Learn the itePGDK kernel from noisy dynamic frames.

    Parameters
    ----------
    frames : array of shape (*image_shape, n_frames), or image from `load`
        Activity in any unit, not counts per frame. The image has two or three axes. Empty frames are ignored, and at
        least three others are needed, unless there is a `guide`.
    preset : "paper", optional
        Makes the defaults `refine=False` and `mask="otsu"`. The paper's reference needs `reconstruct`.
    neighbours : int or "auto"
        The number of voxels that each voxel draws on, the paper's N. "auto" is 50, or 40 in a plane. It is 100
        with a `guide` or without `refine`, and less for coarse voxels.
    group_size : int
        The number of frames in a group, the paper's F. It is at least 3.
    rounds : int or "auto"
        The number of rounds, the paper's L. "auto" is 3, or 10 without `refine`.
    window : int, None or "auto"
        The side of the first search window in voxels, which must be odd. 0 or None is the whole image.
        "auto" is 11, or less for coarse voxels.
    max_window : int, optional
        The side in voxels that a window may grow to. The default is 15, or `window` if that is larger; with
        an "auto" window it is 4 more than that.
    reference : "multiply", "kem" or "mixed"
        How each round denoises the frames: "multiply" applies the last round's kernel, "kem" reconstructs with it,
        and "mixed" alternates.
    kem : callable, optional
        For "kem" and "mixed": `kem(kernel)` returns the frames reconstructed with that kernel, in the shape and unit
        of `frames`. `reconstruct` supplies it itself.
    refine : bool, optional
        False gives the paper's method. True, the default, starts the rounds from frames that are filtered in space and
        time, so that the kernel does not learn their noise, chooses neighbours by whole curves, and limits each
        voxel's weight on itself.
    mask : array of shape image_shape, "robust" or "otsu", optional
        The voxels to compute rows for; the others pass through unchanged. In an image, anything but 0 is inside. The
        default is "robust", and "otsu" is the paper's rule.
    seed : int
        Chooses the groups of frames.
    spatial_ndim : 2 or 3, optional
        The number of spatial axes. 2 confirms that an array of three axes is a 2D image with frames.
    voxel_size : float, one per axis, Grid or projector, optional
        In mm. With it, the search window is equally wide in mm along every axis, and "auto" follows the voxels' size.
        A loaded image brings its own, except with the paper's preset.
    resolution : float, optional
        The FWHM of the image's blur in mm. It is taken to be at least two voxels or 4.5 mm, whichever is less.
    guide : array of shape image_shape, optional
        An MR or CT image on the same grid, in any unit, with NaN where it is not known. Neighbours that are alike in
        it weigh more. It is moved onto the frames if it is off. One that fits nowhere draws a warning.
    checkpoint : str or Path, optional
        A folder that keeps the finished rounds until the kernel is done. After an interruption, the same call goes on
        from there. Other frames or settings start afresh, but another `kem` is not noticed.

    Returns
    -------
    Kernel
        An operator on images of `image_shape`. Its weights are 0 or more, and each row sums to 1.

    Notes
    -----
    `reconstruct` also filters in space and time after EM, which `postfilter` does for a pipeline of your own.

    The rounds follow Figure 2 of Miranda and Staelens (2025). Each one denoises the frames with the last kernel, lets
    groups of frames vote on each voxel's neighbours, fits the weights with which the noisy neighbours best give the
    denoised voxel, and merges the result with that of all earlier rounds.
    The guide's weighting is this package's own step after the rounds. In a volume the guide also joins every vote.
    With a guide, under 12 frames have no rounds: their weights are a Gaussian of differences in the smoothed frames.

    The finished rounds take 6 bytes per neighbour, voxel and round. Unless they are small, they lie on disk: in
    `checkpoint`, or else in the temporary folder.
    """
    if preset not in (None, "paper"):
        raise InputError(f"preset must be 'paper' or None, found {preset!r}")
    given, frames = frames, checked_frames("frames", frames, spatial_ndim)
    voxel_size = voxel_size_for(None if preset else given, voxel_size, frames.shape[:-1])
    mask = default_mask(paper=bool(preset)) if mask is None else mask
    refine = not preset if refine is None else bool(refine)
    sampling = sampling_of(frames.shape[:-1], voxel_size, resolution)
    window, max_window = checked_windows(window, max_window, automatic=sampling.window)
    _check_reference(reference, kem)
    filled_frames = _filled_frames(frames, has_guide=guide is not None)
    guide = as_guide(guide, frames, voxel_size, resolution)
    is_guided = guide is not None and (guide.strength > 0 or len(filled_frames) < FEWEST_FRAMES)
    usual_neighbours, usual_rounds = neighbours_and_rounds(sampling, refine=refine, is_guided=is_guided)
    settings = ItePGDSettings(
        neighbours=whole_number("neighbours", or_default(neighbours, usual_neighbours), minimum=1),
        group_size=whole_number("group_size", group_size, minimum=FEWEST_FRAMES),
        rounds=whole_number("rounds", or_default(rounds, usual_rounds), minimum=1),
        window=window,
        max_window=max_window,
        reference=reference,
        refine=refine,
        seed=whole_number("seed", seed, minimum=0),
    )
    region = Region(foreground(frames, mask), max_window, sampling.at_least(_FINEST_RESOLUTION))
    record = settings.record() | guide_settings(guide)
    if guide is not None and _has_few_frames(len(filled_frames), guide, refine=refine):
        few = region.crop(frames[..., filled_frames]) / np.float32(region.largest(frames) or 1)
        rows = rows_of_few_frames(region, few, guide, settings.neighbours, window)
        return region.kernel(*rows, record | {"rounds": 0})
    work = Workspace(frames, filled_frames, region, settings, guide)
    kept_rounds = None if checkpoint is None else Path(checkpoint) / ROUNDS_FILE.format(identity=work.identity())
    with work.history.opened(settings.rounds, kept_rounds):
        kernel = _run_rounds(work, kem)
        del work  # makes room for the last steps

        guide_rows(region, kernel, guide)
        if refine:
            limit_own_weight(region.rows, *kernel)
        return region.kernel(kernel.neighbours, kernel.weights, record)


def _run_rounds(work: Workspace, kem: Callable[[Kernel], Array] | None) -> KernelRows:
    """The loop of the paper's Figure 2, from the first round that is not finished yet."""
    settings = work.settings
    rng = np.random.default_rng(settings.seed)
    all_groups = least_correlated_groups(work.noisy, settings.group_size, settings.rounds, rng)
    advance = start_task("Learning the itePGDK kernel", settings.rounds)
    if work.history.n_rounds:
        advance(work.history.n_rounds)
    kernel, windows = starting_point(work)
    for groups in all_groups[work.history.n_rounds :]:
        reference_frames = denoise(work, kernel, kem)
        voted_neighbours = vote(work, reference_frames, groups, windows)
        weights = fit(work, voted_neighbours, reference_frames, groups)
        kernel = merge(work, voted_neighbours, weights, windows)
        windows = grow_windows(windows, kernel, settings.max_window)
        advance(1)
    assert kernel is not None
    return kernel


def neighbours_and_rounds(sampling: Sampling, *, refine: bool, is_guided: bool) -> tuple[int, int]:
    """The defaults. A quiet reference needs fewer rounds, and the filter after the kernel fewer neighbours.

    A guide takes the weight from many neighbours, so it needs them all.
    """
    share = _NEIGHBOURS_IN_VOLUME if np.count_nonzero(sampling.voxels_per_fwhm) == 3 else _NEIGHBOURS_IN_PLANE
    neighbours = round(share * sampling.neighbours) if refine and not is_guided else sampling.neighbours
    return neighbours, _REFINED_ROUNDS if refine else _PAPERS_ROUNDS


def checked_windows(window: Any, max_window: Any, *, automatic: int = USUAL_WINDOW) -> tuple[int, int]:
    """The sides of the first and the largest search window in voxels. Both are 0 for the whole image."""
    if isinstance(window, str) and window == AUTO:
        window = automatic
        if max_window is None:
            max_window = window + _DEFAULT_MAX_WINDOW - USUAL_WINDOW
    window = checked_window("window", window)
    if window == 0:
        return 0, 0
    if max_window is None:
        return window, max(window, _DEFAULT_MAX_WINDOW)
    max_window = checked_window("max_window", max_window)
    if max_window < window:
        raise InputError(f"max_window must be at least window ({window}), found {max_window}")
    return window, max_window


def check_frame_count(n_filled: int, n_frames: int) -> None:
    """Refuse a series of `n_frames` in which only `n_filled` are not empty, if those are too few."""
    if n_filled < FEWEST_FRAMES:
        raise InputError(
            f"itePGDK needs at least {FEWEST_FRAMES} frames that are not empty, found {n_filled} (of {n_frames}). "
            "It learns from how activity changes, so cut raw data into more frames with --frames. A static image "
            "needs an MR or CT as its guide, or --method osem"
        )


def _filled_frames(frames: np.ndarray, *, has_guide: bool) -> np.ndarray:
    """The numbers of the frames that are not 0 everywhere."""
    spatial_axes = tuple(range(frames.ndim - 1))
    filled = np.flatnonzero(frames.any(spatial_axes))
    if not has_guide:
        check_frame_count(len(filled), frames.shape[-1])
    return filled


def _has_few_frames(n_filled: int, guide: Guide, *, refine: bool) -> bool:
    """Whether the rounds are left out. A guide that is not used changes nothing, if they can run at all."""
    return n_filled < (_FEWEST_FRAMES_WITH_GUIDE if refine and guide.strength else FEWEST_FRAMES)


def _check_reference(reference: str, kem: Any) -> None:
    if reference not in ("multiply", "kem", "mixed"):
        raise InputError(f"reference must be 'multiply', 'kem' or 'mixed', found {reference!r}")
    if reference == "multiply" and kem is not None:
        raise InputError("kem is used only with reference='kem' or 'mixed'")
    if reference != "multiply" and kem is None:
        raise InputError(
            f"reference={reference!r} needs the raw data: use reconstruct(scan, reference=...), or pass kem=function"
        )
