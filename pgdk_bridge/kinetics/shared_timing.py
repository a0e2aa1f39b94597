"""The delay and transit time of AATH, shared among the voxels of an image.

In one voxel a short transit with high flow looks like a long transit with low flow, so noise decides between them.
The mean curve of many voxels does tell them apart. The image is therefore divided into patches of like timing, each
patch's timing is fitted to its mean curve, and its voxels are fitted with that timing held.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .common import Flag, Maps, flag_bits, unfitted_map
from .model import Voxels
from .patches import noise_level, smoothed, split

# Fits AATH to curves. Its keywords `delay_range` and `transit_range` replace the user's ranges.
Fit = Callable[..., Any]

# Where the typical voxel has this relative standard error with free timing, nothing needs to be shared.
_NEGLIGIBLE_ERROR = 0.01
# To find the patches, curves are smoothed by the first of these widths, in voxels, that brings the delay's noise down
# to the seconds beside it. The limit rises with the width, since smoothing also blurs small patches away.
_NOISE_LIMIT_BY_WIDTH = {0: 0.3, 1: 0.6, 2: 1.0, 4: np.inf}
# Voxels this far apart, in an image that is not smoothed further, have mostly separate noise.
_NOISE_DISTANCE = 5
# A smaller difference in delay does not matter to flow.
_LEAST_DELAY_S = 0.5
# A patch keeps its own transit time if that lowers its WRSS by this many residual variances.
_CLEAR_GAIN = 20.0
# By chance alone, one more parameter gains this many variances in half of all fits.
_MEDIAN_GAIN_BY_CHANCE = 0.455
_VOXELS_IN_SAMPLE = 2000
# In 90 frames, this ratio of two fits' standard errors is a gain of about 4 variances.
_CLEARLY_BETTER_FIT = 0.98
_FREE_PARAMETERS = 5
_TRANSIT_TIMES_TO_AVERAGE = 16
_DELAY_DECIMALS = 1
# A parameter this near to an end of its range, in seconds, is on that bound.
_ON_BOUND_S = 1e-4


@dataclass(frozen=True)
class SharedTiming:
    """The patches of an image and their timing. Patch 0 is the largest.

    Attributes
    ----------
    patch : ndarray of int, shape (n_voxels,)
        The patch of each voxel, or -1 for one that cannot be fitted.
    delay, transit_time : ndarray, shape (n_patches,)
        In seconds.
    is_poorly_determined : ndarray of bool, shape (n_patches,)
        Whether even the mean curve that gave the transit time leaves flow poorly determined.
    """

    patch: np.ndarray
    delay: np.ndarray
    transit_time: np.ndarray
    is_poorly_determined: np.ndarray


def find_timing(
    curves: np.ndarray, weights: np.ndarray, voxels: Voxels, fit: Fit, ranges: Mapping[str, Any]
) -> SharedTiming | None:
    """Divide the `curves` (n_voxels, n_frames) into patches of like timing, and fit the timing of each.

    `ranges` holds the "delay_range" and "transit_range" that `fit` searches. The result is None if the voxels have so
    little noise that each determines its own timing, or if none shows any flow.
    """
    usable, levelled, relative_noise = _levelled(curves, weights)
    if not usable.size:
        return None
    sample = levelled[:: len(levelled) // _VOXELS_IN_SAMPLE + 1]
    free = fit(sample)
    overall_mean = levelled.mean(axis=0, dtype=np.float64)
    overall = fit(overall_mean)
    if not overall.flow > 0 or np.mean(free.flow_se < _NEGLIGIBLE_ERROR * free.flow) > 0.5:
        return None

    held_transit = _held(_transit_time(overall_mean, weights, fit, ranges["transit_range"]))
    patches = _patches(levelled, relative_noise, Voxels(voxels.indices[usable], voxels.size), fit, held_transit)
    patch = np.full(len(curves), -1)
    for number, rows in enumerate(patches):
        patch[usable[rows]] = number

    # Smoothing in time shrinks the residual, and so inflates every gain. The typical voxel shows by how much.
    typical_gain = np.nanmedian(_gain(free, fit(sample, transit_range=held_transit), weights))
    clear_gain = _CLEAR_GAIN * max(1.0, typical_gain / _MEDIAN_GAIN_BY_CHANCE)

    means = np.array([levelled[rows].mean(axis=0, dtype=np.float64) for rows in patches])
    own = fit(means)
    is_poor = (own.flags & (Flag.POORLY_DETERMINED | Flag.NOT_FITTED)) > 0
    typical = _typical_patch(own.transit_time, np.array([len(rows) for rows in patches]))
    common_transit = _transit_time(means[typical], weights, fit, ranges["transit_range"])
    common = fit(means, transit_range=_held(common_transit))
    keeps_own = ~is_poor & (_gain(own, common, weights) > clear_gain)
    return SharedTiming(
        patch=patch,
        delay=np.where(keeps_own, own.delay, np.nan_to_num(common.delay, nan=overall.delay)),
        transit_time=np.where(keeps_own, own.transit_time, common_transit),
        is_poorly_determined=~keeps_own & is_poor[typical],
    )


def fit_with_timing(curves: np.ndarray, timing: SharedTiming, fit: Fit, ranges: Mapping[str, Any]) -> Maps:
    """The fields of an `AATHFit` for each voxel, with its patch's timing held. It also gets that timing's flags."""
    patch = np.maximum(timing.patch, 0)
    # Patches whose timing agrees are fitted in one call, since a large image has thousands.
    pairs = np.column_stack([np.clip(timing.delay.round(_DELAY_DECIMALS), *ranges["delay_range"]), timing.transit_time])
    pairs, pair_of_patch = np.unique(pairs, axis=0, return_inverse=True)
    pair_of_voxel = pair_of_patch.reshape(-1)[patch]
    maps: Maps = {}
    for number, (delay, transit_time) in enumerate(pairs):
        rows = np.flatnonzero(pair_of_voxel == number)
        result = fit(curves[rows], delay_range=_held(delay), transit_range=_held(transit_time))
        for name, values in vars(result).items():
            if name not in maps:
                maps[name] = unfitted_map(name, (len(curves), *values.shape[1:]))
            maps[name][rows] = values

    # Smoothing makes a bright patch spill over its edge. A voxel there fits better with the largest patch's timing.
    rows = np.flatnonzero(patch > 0)
    if rows.size:
        delay, transit_time = pairs[pair_of_patch.flat[0]]
        result = fit(curves[rows], delay_range=_held(delay), transit_range=_held(transit_time))
        is_spilt = result.fit_se < _CLEARLY_BETTER_FIT * maps["fit_se"][rows]
        patch[rows[is_spilt]] = 0
        for name, values in vars(result).items():
            maps[name][rows[is_spilt]] = values[is_spilt]

    delay_on_bound = _is_on_bound(timing.delay, *ranges["delay_range"])
    transit_on_bound = _is_on_bound(timing.transit_time, *ranges["transit_range"])
    patch_flags = flag_bits(on_bound=delay_on_bound | transit_on_bound, poorly_determined=timing.is_poorly_determined)
    is_fitted = maps["flags"] != Flag.NOT_FITTED.value
    maps["flags"][is_fitted] |= patch_flags[patch[is_fitted]].astype(np.uint8)
    return maps


def fit_regions(curves: np.ndarray, weights: np.ndarray, timing: SharedTiming, fit: Fit) -> Maps:
    """The fields of an `AATHFit` for mean curves. One that leaves its transit time open takes the largest patch's."""
    own = fit(curves)
    common = fit(curves, transit_range=_held(timing.transit_time[0]))
    is_open = (own.flags & Flag.POORLY_DETERMINED.value > 0) & ~(_gain(own, common, weights) > _CLEAR_GAIN)
    common.flags[:] |= np.uint8(timing.is_poorly_determined[0] * Flag.POORLY_DETERMINED.value)
    for name, values in vars(own).items():
        values[is_open] = getattr(common, name)[is_open]
    return dict(vars(own))


def _held(value: Any) -> tuple[float, float]:
    return float(value), float(value)


def _is_on_bound(seconds: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    return (lowest < highest) & (np.minimum(seconds - lowest, highest - seconds) < _ON_BOUND_S)


def _levelled(curves: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scale the bright curves down to the median, so that a few voxels of blood cannot set the timing of a mean.

    Returns the rows that can be fitted, their scaled curves, and how much noisier than the median each of them is.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        curves = np.where(weights > 0, curves, 0).astype(np.float32, copy=False)
        brightness = np.sqrt(np.square(curves) @ weights.astype(np.float32))
    usable = np.flatnonzero(np.isfinite(brightness) & (brightness > 0))
    brightness = brightness[usable]
    typical = np.median(brightness) if usable.size else 1.0
    levelled = curves[usable] / np.maximum(brightness, typical)[:, None]
    return usable, levelled, np.sqrt(np.maximum(typical / brightness, 1))


def _patches(
    curves: np.ndarray, relative_noise: np.ndarray, voxels: Voxels, fit: Fit, held_transit: tuple[float, float]
) -> list[np.ndarray]:
    """The rows of each patch, with the largest patch first.

    With the transit time held, a voxel does determine its delay. A longer transit then shows as a longer delay too.
    """
    for width, noise_limit in _NOISE_LIMIT_BY_WIDTH.items():
        delay = fit(smoothed(curves, voxels, width), transit_range=held_transit).delay
        noise = noise_level(delay, voxels.indices, _NOISE_DISTANCE + 2 * width)
        if noise <= noise_limit:
            break
    # At the edge of the mask, smoothing has fewer voxels to average.
    coverage = smoothed(np.ones((len(curves), 1)), voxels, width)[:, 0]
    relative_noise = relative_noise * np.sqrt(np.maximum(np.median(coverage) / coverage, 1))
    patches = split(np.arange(len(curves)), delay, noise * relative_noise, _LEAST_DELAY_S, voxels.indices)
    return sorted(patches, key=len, reverse=True)


def _gain(free: Any, held: Any, weights: np.ndarray) -> np.ndarray:
    """How far a free transit time lowers each curve's WRSS, in residual variances."""
    degrees_of_freedom = np.count_nonzero(weights) - _FREE_PARAMETERS
    with np.errstate(divide="ignore", invalid="ignore"):
        return (degrees_of_freedom + 1) * (held.fit_se / free.fit_se) ** 2 - degrees_of_freedom


def _transit_time(curve: np.ndarray, weights: np.ndarray, fit: Fit, transit_range: tuple[float, float]) -> float:
    """The transit time of a mean curve: the best one, or the average of all that fit if that is poorly determined.

    The best one then often lies on the floor of the range, which would multiply the flow of the whole map.
    """
    best = fit(curve)
    if not best.flow > 0:
        return float(np.mean(transit_range))
    if not best.flags & Flag.POORLY_DETERMINED.value or transit_range[0] == transit_range[1]:
        return float(best.transit_time)
    candidates = np.sort(np.r_[np.linspace(*transit_range, _TRANSIT_TIMES_TO_AVERAGE), best.transit_time])
    losses = np.array([_gain(best, fit(curve, transit_range=_held(seconds)), weights) for seconds in candidates])
    likelihood = np.exp(-(losses - losses.min()) / 2)
    return float(np.average(candidates, weights=likelihood * np.gradient(candidates)))


def _typical_patch(transit_time: np.ndarray, n_voxels: np.ndarray) -> int:
    """The patch that has the median transit time, counted by voxels."""
    order = np.argsort(transit_time)
    counted = np.cumsum(np.where(np.isfinite(transit_time), n_voxels, 0)[order])
    return int(order[np.searchsorted(counted, counted[-1] / 2)])
