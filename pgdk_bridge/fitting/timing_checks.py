"""Whether the curves of a fit can belong to their times. Each doubt is a sentence that names the likely cause."""

import numpy as np

from ..core.errors import InputError
from ..core.frames import Frames
from ..kinetics.model import FitProblem, InputKind, KineticModel, ModelInput

_LONGEST_SCAN_S = 24 * 3600
_LONGEST_USUAL_SCAN_S = 8 * 3600
# A flow scan may be this short, since the bolus passes within it. Every other model needs minutes.
_SHORTEST_FLOW_SCAN_S = 15
_SHORTEST_FLOW_FRAME_S = 0.05
_SHORTEST_USUAL_SCAN_S = 240
_FEWEST_FRAMES_TO_JUDGE = 4
_ACTIVITY_GROUPS = 4
_MOST_CURVES_TO_JUDGE = 20_000
# Blood reaches a tissue and a catheter within this time of each other.
_LONGEST_DELAY_S = 90
_LATEST_ARRIVAL_S = 180


def check_length(frames: Frames, model: KineticModel) -> list[str]:
    """Refuse stored times that cannot be seconds, and return the doubt about a length that is only unusual."""
    recorded = frames.duration.sum()
    if recorded > _LONGEST_USUAL_SCAN_S:
        message = (
            f"the frames last {recorded / 3600:.4g} hours in all, so the unit of time is probably milliseconds "
            f"({recorded / 60_000:.3g} minutes), but the times are read as seconds; correct the timing"
        )
        if recorded > _LONGEST_SCAN_S:
            raise InputError(message)
        return [message]
    if len(frames) < _FEWEST_FRAMES_TO_JUDGE:
        return []

    span = frames.end[-1] - frames.start[0]
    shortest = frames.duration.min()
    message = (
        f"the scan lasts only {span:g} s, with frames from {shortest:g} s, which is too short for {model.title}; "
        "the unit of time is probably minutes, but the times are read as seconds; correct the timing"
    )
    if model.input is InputKind.BLOOD:
        if span < _SHORTEST_FLOW_SCAN_S:
            raise InputError(message)
        return [message] if shortest < _SHORTEST_FLOW_FRAME_S else []
    if span > _SHORTEST_USUAL_SCAN_S:
        return []
    if shortest < 1:
        raise InputError(message)
    return [message] if frames.end[-1] <= _SHORTEST_USUAL_SCAN_S else []


def timing_doubts(problem: FitProblem, model: KineticModel) -> list[str]:
    """The doubts that come from comparing the curves with their times from the injection."""
    frames = problem.frames
    has_passes = problem.acquisition.slice_delays is not None
    doubts = [None if has_passes else _gap_after_every_frame(frames)]
    groups = _group_means(problem.curves, frames)
    if len(groups):
        tissue = groups.mean(axis=0)
        doubts.append(_activity_before_injection(tissue, frames))
        # A model that can do without an input, such as SUV, does not depend on what came before its frames.
        if problem.input is not None and not model.input_is_optional:
            doubts.append(_missing_rise(groups, problem.input, frames))
            if problem.input.is_sampled:
                doubts.append(_blood_on_another_clock(tissue, problem.input, frames))
            if doubts[0] is None:
                doubts.append(_long_gap(frames))
        if not any(doubts):  # each of the others would explain it better
            doubts.append(_rise_long_after_injection(tissue, frames))
    return [doubt for doubt in doubts if doubt]


def _group_means(curves: np.ndarray, frames: Frames) -> np.ndarray:
    """The mean curves of a few groups from faint to bright, of shape (n_groups, n_frames), which have little noise."""
    sample = curves[:: 1 + len(curves) // _MOST_CURVES_TO_JUDGE].astype(np.float64)
    sample = sample[np.isfinite(sample).all(axis=1)]
    areas = sample @ frames.duration
    by_activity = sample[np.argsort(areas)][np.sort(areas) > 0]
    groups = np.array_split(by_activity, _ACTIVITY_GROUPS)
    return np.array([group.mean(axis=0) for group in groups if len(group)])


def _gap_after_every_frame(frames: Frames) -> str | None:
    if len(frames) < _FEWEST_FRAMES_TO_JUDGE:
        return None
    stretch = np.diff(frames.start) / frames.duration[:-1]
    if np.mean(stretch > 1.2) < 0.9:
        return None
    return (
        f"a gap follows every frame: the starts lie {np.median(stretch):.3g} times as far apart as the frames last. "
        "Unless the bed moved between the frames, the start times or the durations are wrong, and so is every rate"
    )


def _long_gap(frames: Frames) -> str | None:
    """A gap that is long beside the frames around it, and beside the time since the injection."""
    gaps = frames.start[1:] - frames.end[:-1]
    is_long = (gaps > 2 * np.maximum(frames.duration[1:], frames.duration[:-1])) & (gaps > 0.25 * frames.start[1:])
    is_long &= frames.start[1:] > 0
    if not is_long.any():
        return None
    spans = [f"{frames.end[before]:g} to {frames.start[before + 1]:g} s" for before in np.flatnonzero(is_long)[:3]]
    return (
        f"there is a gap without frames from {' and from '.join(spans)} after the injection. Curves are only "
        "interpolated across it, which can bias the result by more than its standard error"
    )


def _activity_before_injection(tissue: np.ndarray, frames: Frames) -> str | None:
    is_before = frames.end <= 0
    if not is_before.any():
        return None
    share = np.average(tissue[is_before][-3:], weights=frames.duration[is_before][-3:]) / tissue.max()
    if share < 0.1:
        return None
    return (
        f"there is activity before the injection: {share:.0%} of the peak in frames that end before InjectionStart. "
        "That time is probably wrong or on another clock, unless an earlier injection left the activity"
    )


def _rise_long_after_injection(tissue: np.ndarray, frames: Frames) -> str | None:
    """Minutes after an injection, the tracer has arrived."""
    n_empty = int(np.argmax(tissue > 0.01 * tissue.max()))
    if n_empty == 0 or frames.start[n_empty - 1] < _LATEST_ARRIVAL_S:
        return None
    return (
        f"there is no activity until {frames.end[n_empty - 1]:g} s after the injection, so InjectionStart is probably "
        "missing, or is the time at which the dose was measured, or the times count from another zero"
    )


def _missing_rise(groups: np.ndarray, model_input: ModelInput, frames: Frames) -> str | None:
    """Curves that start at the injection rise from zero."""
    starts_at_injection = frames.start[0] <= 60 and frames.end[0] > 0
    if len(frames) < _FEWEST_FRAMES_TO_JUDGE or not starts_at_injection:
        return None
    tissue = groups.mean(axis=0)
    curves = groups if model_input.is_sampled else np.vstack([groups, model_input.values])
    is_above_background = tissue[0] > 0.1 * tissue.max()
    starts_high = is_above_background and _starts_level(curves, frames)
    peaks_late = tissue.argmax() >= len(tissue) // 3
    if (starts_high or peaks_late) and _ends_like_a_rise(tissue):
        return (
            "the curves start above zero and drop abruptly in the last frames, so the volumes or rows are probably in "
            "reverse order"
        )
    if not starts_high:
        return None
    return (
        f"the curves do not start at the injection: they are at {tissue[0] / tissue.max():.0%} of their peak in the "
        f"first frame ({frames.start[0]:g} to {frames.end[0]:g} s) and do not rise from zero. The times probably count "
        "from the start of a late scan, or the first frame is too long to show the rise. Times must count from the "
        "injection, or InjectionStart must state it"
    )


def _starts_level(curves: np.ndarray, frames: Frames) -> bool:
    """Whether none of the curves changes much from its first frame to its second."""
    least_ratio = 0.7 if frames.duration[0] <= 30 else 0.85  # a long first frame hides most of the rise
    first = curves[:, 0]
    second = curves[:, 1]
    return bool(((first > least_ratio * second) & (first < 1.5 * second)).all())


def _ends_like_a_rise(tissue: np.ndarray) -> bool:
    """Whether a curve ends far below its start, after losing half from one frame to the next."""
    noise_level = 0.01 * tissue.max()
    ending = tissue[-max(3, len(tissue) // 3) :]
    drops = (ending[1:] < 0.5 * ending[:-1]) & (ending[:-1] > 5 * noise_level)
    return bool(drops.any() and tissue[0] > max(2 * tissue[-1], noise_level))


def _blood_on_another_clock(tissue: np.ndarray, blood: ModelInput, frames: Frames) -> str | None:
    """The tracer must reach the tissue and the blood samples at about one time, and after the injection."""
    blood_arrived = int(np.argmax(blood.values > 0.2 * blood.values.max()))
    if blood.times[blood_arrived] < -5:
        return (
            f"the blood samples hold activity {-blood.times[blood_arrived]:g} s before the injection; their times "
            "must be on the clock of the frames, on which InjectionStart is not 0"
        )
    tissue_arrived = int(np.argmax(tissue > 0.2 * tissue.max()))
    blood_is_late = blood_arrived > 0 and blood.times[blood_arrived - 1] > frames.end[tissue_arrived] + _LONGEST_DELAY_S
    is_empty = tissue < 0.002 * tissue.max()
    still_empty = frames.start[:tissue_arrived][is_empty[:tissue_arrived]]
    blood_is_early = still_empty.size > 0 and still_empty[-1] > blood.times[blood_arrived] + _LONGEST_DELAY_S
    if not blood_is_late and not blood_is_early:
        return None
    return (
        f"the tracer reaches the blood samples at {blood.times[blood_arrived]:g} s and the tissue by "
        f"{frames.end[tissue_arrived]:g} s, so the two probably count time from different zeros"
    )
