"""The checks at the top of a report."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.arrays import to_numpy
from .guide import guide_verdict
from .motion import motion_verdict
from .run import WHOLE_BODY, Run

LEAST_IN_MASK = 0.8
MOST_SHIFT = 0.2
# Frames are joined until a region holds this many counts, so that noise alone does not move its curve.
COUNTS_TO_JUDGE = 10_000
# A dim region's change is taken relative to these shares of the body's mean. Lowering one mostly removes spill-over.
DIM_IF_RAISED = 0.5
DIM_IF_LOWERED = 1.0
MOST_ROUGHNESS = 0.95
HOT = 10


@dataclass(frozen=True)
class Finding:
    """`section` is the part of the page that shows more. `ok` is None where the data allow no verdict."""

    title: str
    ok: bool | None
    text: str
    section: str


def findings(run: Run) -> list[Finding]:
    of_kernel = [] if run.mask is None else [_mask(run, run.mask), _agreement(run), _curves(run), _noise(run)]
    if run.result.guide is not None:
        of_kernel.append(Finding("Guide", *guide_verdict(run.result.guide), "guide"))
    of_counts = [] if run.counts is None else [_counts(run.counts)]
    of_motion = [] if run.movement is None else [Finding("Motion", *motion_verdict(run.movement), "motion")]
    return [*of_kernel, *of_motion, _values(run), *of_counts, _warnings(run)]


def failed_checks(run: Run) -> list[str]:
    """A sentence for each failed check that bears on the image's values. Warnings may name files, and stay out."""
    failed = [each for each in findings(run) if each.ok is False and each.title not in ("Noise", "Warnings")]
    return [f"{each.title}: {each.text}" for each in failed]


def _mask(run: Run, mask: np.ndarray) -> Finding:
    of_body = mask[run.body].mean()
    of_counts = run.record.get("counts_in_mask", 1)
    text = f"The mask has {mask.sum():,} voxels. It holds {of_body:.0%} of the body"
    text += f" and {of_counts:.0%} of the counts." if "counts_in_mask" in run.record else "."
    ok = min(of_body, of_counts) >= LEAST_IN_MASK
    advice = " What lies outside keeps its noise. Unless that is meant, give a mask that covers the body (--mask)."
    return Finding("Mask", bool(ok), text + ("" if ok else advice), "mask")


def _agreement(run: Run) -> Finding:
    agreement = run.result.agreement
    if agreement is None or not agreement.places:
        return Finding("Agreement", None, "The result was not tested against the data.", "curves")
    worst = agreement.places[0]
    text = f"Around voxel {worst.voxel}, in {worst.frames}, the data differ from the result by {worst.share:+.0%}"
    text += f" ({abs(worst.z):.1f} standard deviations)."
    if not agreement.significant:
        return Finding("Agreement", True, f"No place differs significantly. The worst: {text}", "agreement")
    advice = f" The result has lost or changed something at {len(agreement.significant)} place(s)."
    return Finding("Agreement", False, text + advice, "agreement")


def curve_shifts(run: Run) -> dict[str, tuple[float, float, float]]:
    """For each region with enough counts, its curve's largest relative change, and from when to when (s)."""
    totals = np.maximum(run.noisy.sum((0, 1), dtype=np.float64).sum(0), 1e-30)
    frame_counts = run.counts
    if frame_counts is None:  # of an image, every frame with a tenth of the fullest's activity is taken to suffice
        activity = totals * run.frames.duration
        frame_counts = 10 * COUNTS_TO_JUDGE * activity / activity.max()
    shifts = {}
    for region, curves in run.curves.items():
        before, after = (curve * run.frames.duration for curve in (curves[run.baseline], curves[run.method]))
        counts = frame_counts * curves[run.baseline] * run.regions[region].sum() / totals
        dim_level = np.where(after < before, DIM_IF_LOWERED, DIM_IF_RAISED)
        level = np.maximum(before, dim_level * run.curves[WHOLE_BODY][run.baseline] * run.frames.duration)
        changes = [
            ((after - before)[part].sum() / level[part].sum(), run.frames.start[part][0], run.frames.end[part][-1])
            for part in _stretches(counts)
        ]
        if changes:
            shifts[region] = max(changes, key=lambda change: abs(change[0]))
    return shifts


def _stretches(counts: np.ndarray) -> Iterator[slice]:
    """Runs of frames with enough counts each. The last takes in what is left over."""
    first = 0
    for stop in range(1, len(counts) + 1):
        rest_is_enough = stop == len(counts) or counts[stop:].sum() >= COUNTS_TO_JUDGE
        if counts[first:stop].sum() >= COUNTS_TO_JUDGE and rest_is_enough:
            yield slice(first, stop)
            first = stop


def _curves(run: Run) -> Finding:
    shifts = curve_shifts(run)
    if not shifts:
        return Finding("Curves", None, f"No region has the {COUNTS_TO_JUDGE:,} counts needed to judge it.", "curves")
    region = max(shifts, key=lambda name: abs(shifts[name][0]))
    change, start, end = shifts[region]
    text = f"The largest change from {run.baseline} is {change:+.0%} ({region}, {start:g} to {end:g} s)."
    ok = abs(change) <= MOST_SHIFT
    advice = " The kernel mixes unlike tissues, or is not this scan's, or EM stopped too early."
    advice += " Do not fit these curves."
    return Finding("Curves", bool(ok), text + ("" if ok else advice), "curves")


def _noise(run: Run) -> Finding:
    before, after = (_roughness(image, run.body) for image in (run.noisy, run.image))
    judged = before > 0
    if not judged.any():
        return Finding("Noise", None, "The noisy frames are flat, so there is no noise to compare with.", "images")
    ratios = after[judged] / before[judged]
    text = f"Neighbouring voxels differ {ratios.min():.2f} to {ratios.max():.2f} times as much as before, by frame."
    ok = ratios.min() <= MOST_ROUGHNESS
    return Finding("Noise", bool(ok), text + ("" if ok else " The kernel removed next to no noise."), "images")


def _roughness(volumes: np.ndarray, body: np.ndarray) -> np.ndarray:
    """Each frame's (sum of sqrt |step|)^2 along the longest axis. Squared steps would measure hot organs' edges."""
    axis = int(np.argmax(body.shape))
    steps = (
        np.sqrt(np.abs(np.diff(plane, axis=0)[inside[1:] & inside[:-1]])).sum(0, dtype=np.float64)
        for plane, inside in zip(np.moveaxis(volumes, axis, 1), np.moveaxis(body, axis, 1), strict=True)
    )
    return np.square(sum(steps))


def _values(run: Run) -> Finding:
    image = to_numpy(run.result.image)
    is_faulty = ~np.isfinite(image)
    if run.counts is None or run.result.motion is not None:  # the input's missing values, and what left the view
        is_faulty &= np.isfinite(to_numpy(run.result.noisy))
    if is_faulty.any():
        text = f"{np.count_nonzero(is_faulty):,} values are NaN or infinite. This page draws them as 0."
        return Finding("Values", False, text, "images")
    if run.mean.max() <= 0:
        return Finding("Values", False, "The image holds no activity.", "images")
    voxel = tuple(int(i) for i in np.unravel_index(run.mean.argmax(), run.mean.shape))
    text = f"Averaged over time, the brightest voxel is {voxel}, at {run.mean.max():.3g} ({run.unit})."
    if run.mean.max() <= HOT * ndimage.minimum_filter(run.mean, 2).max():
        return Finding("Values", True, text, "images")
    advice = f" It is over {HOT} times as bright as any patch of the image."
    advice += " Check the corrections and the field of view."
    return Finding("Values", False, text + advice, "mask")


def _counts(counts: np.ndarray) -> Finding:
    text = f"{counts.sum():,.0f} in all, and {counts.min():,.0f} to {counts.max():,.0f} in a frame."
    # Frames before the injection are empty by right.
    empty = np.flatnonzero((counts == 0) & (counts.cumsum() > 0.01 * counts.sum()))
    if len(empty):
        text += f" {len(empty)} frame(s) after the injection are empty, the first being frame {empty[0]}."
        text += " Check the frame times against the length of the scan."
    return Finding("Counts", not len(empty), text, "counts")


def _warnings(run: Run) -> Finding:
    n = len(run.record.get("warnings", ()))
    return Finding("Warnings", n == 0, f"The run gave {n}; they are listed below." if n else "None.", "warnings")
