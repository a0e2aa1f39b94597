"""Evidence from the scan itself: how well the result, OSEM and smoothed OSEM predict counts that were held out."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.files import about
from ..core.progress import listening, start_task
from ..operators.blur import FWHM_PER_SIGMA
from ..scans.scan import Scan
from .execution.checkpoint import Checkpoint
from .execution.memory import bytes_per_frame
from .execution.workers import Workers
from .motion import posed_model
from .prediction import HeldOutCounts
from .replicates import Repeat
from .run import forward_model

RIVALS = {"osem": "OSEM", "smoothed_osem": "the best smoothed OSEM"}
# A difference of fewer standard errors is called a tie.
CLEAR = 2

# Keep these random numbers apart from all others that come from the run's seed.
_SPLIT_STREAM = 2
_FOLD_STREAM = 3
# The FWHMs that are tried beside none, in units of the smallest side of a voxel: 1 to 28.
_WIDTHS = 1.25 ** np.arange(16)
# Wider filters are not tried once this many in a row were worse than the best in every frame.
_PATIENCE = 3


def compare_on_held_out_counts(
    repeat: Repeat, share: float, checkpoint: Checkpoint, workers: Workers | None
) -> dict[str, Any]:
    """Repeat a run without a share of its counts, and score its images on those counts.

    Each count is held out with the probability `share`. Returns the record: "frames" has a list with a value per frame
    for each column of held_out.tsv, and "total" their sums and the standard errors of the sums.
    """
    stage = f"held-out-{share!r}"
    if kept := checkpoint.restore(stage):
        return json.loads(str(kept["record"]))
    advance = start_task(f"Repeating the reconstruction with {share:.0%} of the counts held out", 1)
    with about("with counts held out"), listening(None):
        columns = _scores(repeat, share, checkpoint.inner(), workers)
    record = {
        "share": share,
        "total": {name: _total(name, values) for name, values in columns.items() if "fwhm" not in name},
        "frames": {name: values.round(2).tolist() for name, values in columns.items()},
    }
    checkpoint.keep(stage, {"record": json.dumps(record)})
    advance(1)
    return record


def verdicts(held_out: Mapping[str, Any], method: str) -> list[str]:
    """One sentence for each rival, from the record of `compare_on_held_out_counts`. `method` is the result's title."""
    sentences = []
    for rival, title in RIVALS.items():
        if title == method:
            continue
        gain = held_out["total"][f"gain_over_{rival}"]
        error = held_out["total"][f"gain_over_{rival}_se"]
        gains = np.array(held_out["frames"][f"gain_over_{rival}"])
        errors = np.array(held_out["frames"][f"gain_over_{rival}_se"])
        sentences.append(
            f"{method} predicts the held-out counts {_comparison(gain, error)} {title}: the log-likelihood differs by "
            f"{gain:+,.1f} (standard error {error:,.1f}). It is clearly better in {np.sum(gains > CLEAR * errors)} "
            f"of {len(gains)} frames, and clearly worse in {np.sum(gains < -CLEAR * errors)}."
        )
    return sentences


def _comparison(gain: float, error: float) -> str:
    if abs(gain) <= CLEAR * error:
        return "neither clearly better nor worse than"
    return "better than" if gain > 0 else "worse than"


def _total(name: str, values: np.ndarray) -> float:
    """Frames have independent counts, so their standard errors add in squares."""
    total = np.linalg.norm(values) if name.endswith("_se") else values.sum()
    return round(float(total), 2)


def _scores(repeat: Repeat, share: float, checkpoint: Checkpoint, workers: Workers | None) -> dict[str, np.ndarray]:
    seen, unseen = repeat.scan.split(1 - share, repeat.seed(_SPLIT_STREAM))
    made = repeat.on(seen, checkpoint, workers)
    poses = None if made.movement is None else made.movement.corrected_poses
    seen_model = posed_model(forward_model(seen, repeat.recipe), poses)
    unseen_model = posed_model(forward_model(unseen, repeat.recipe), poses)
    rng = np.random.default_rng(repeat.seed(_FOLD_STREAM))
    parts = []
    for frames in _batches(unseen, repeat.budget.batch_bytes(unseen)):
        flat = seen_model.for_frames(frames).flat_start
        image, osem = (np.nan_to_num(each.take(frames, -1)) for each in (made.image, made.noisy))  # out of view
        with unseen.place.active():
            counts = HeldOutCounts(unseen_model.for_frames(frames), flat, rng)
            parts.append(_scores_of_frames(counts, image, osem, flat, seen))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _batches(scan: Scan, batch_bytes: float) -> list[np.ndarray]:
    """Successive frames that fit the memory together. Scoring a frame takes up to four times as much as EM on it."""
    size = max(int(batch_bytes // (4 * bytes_per_frame(scan).max())), 1)
    frames = np.arange(len(scan.frames))
    return [frames[first : first + size] for first in frames[::size]]


def _scores_of_frames(
    counts: HeldOutCounts, image: np.ndarray, osem: np.ndarray, flat: np.ndarray, scan: Scan
) -> dict[str, np.ndarray]:
    result = counts.predict(image)
    over_flat = counts.gain(result, counts.predict(flat))[0].sum(0)
    widths = []
    gains = []
    variances = []
    for width, smoothed in _smoothings(osem, flat > 0, scan):
        gain, variance = counts.gain(result, counts.predict(smoothed))
        widths.append(width)
        gains.append(gain)
        variances.append(variance)
        best_width = np.sum(gains, 1).argmin(0)
        if len(widths) - 1 - best_width.max() >= _PATIENCE:
            break

    # Each fold is scored with the width that does best on the other folds, so no count chooses its own width.
    by_width = np.array(gains)
    on_other_folds = by_width.sum(1, keepdims=True) - by_width
    chosen = on_other_folds.argmin(0, keepdims=True)
    over_smoothed = np.take_along_axis(by_width, chosen, 0).sum((0, 1))
    variance_of_smoothed = np.take_along_axis(np.array(variances), chosen, 0).sum((0, 1))
    over_osem = gains[0].sum(0)
    return {
        "counts": counts.scored,
        "result": over_flat,
        "osem": over_flat - over_osem,
        "smoothed_osem": over_flat - over_smoothed,
        "smoothing_fwhm": np.array(widths)[best_width],
        "gain_over_osem": over_osem,
        "gain_over_osem_se": np.sqrt(variances[0].sum(0)),
        "gain_over_smoothed_osem": over_smoothed,
        "gain_over_smoothed_osem_se": np.sqrt(variance_of_smoothed),
    }


def _smoothings(images: np.ndarray, inside: np.ndarray, scan: Scan) -> Iterator[tuple[float, np.ndarray]]:
    """Each FWHM in mm, or in voxels without a grid, with the images after a Gaussian filter of that width.

    Voxels are weighted by their sensitivity. A plain filter would darken the edge of the field of view and spread its
    noise inwards, which would make smoothing an easy rival.
    """
    is_spread = np.array(scan.image_shape) > 1
    sides = np.ones(len(is_spread))
    if scan.grid is not None:
        sides[is_spread] = np.array(scan.grid.voxel_size)[np.array(scan.grid.shape) > 1]
    smallest_side = min(sides[is_spread], default=1.0)
    weights = scan.sensitivity[..., None] * inside.any(-1, keepdims=True)
    weights = weights / max(weights.max(), np.finfo(np.float32).tiny)
    weighted = images * weights
    yield 0.0, images
    for width in _WIDTHS:
        fwhm = width * smallest_side
        sigmas = (*(is_spread * fwhm / FWHM_PER_SIGMA / sides), 0)
        sums = ndimage.gaussian_filter(weighted, sigmas, mode="constant")
        norms = ndimage.gaussian_filter(weights, sigmas, mode="constant")
        yield fwhm, np.divide(sums, norms, out=np.zeros_like(sums), where=inside & (norms > 0))
