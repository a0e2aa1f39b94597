"""How much of each small change a method shows, from the scans with the changes and those without."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .changes import CHANGES, Change, changed_activity
from .errors import bias_percent, error_db, organ_error_db
from .parts import Parts
from .plan import COUNTS, DEFAULT, Plan
from .rivals import RIVALS, Rivals, Setting, available_rivals
from .table import Row, ScoreTable

CHANGE_NAMES = ("changes", "change_curves")
# What a rival's setting is best for: the organs in the long frames, or the change itself.
FOR_ORGANS = "organs"
FOR_CHANGE = "change"


class _Result(NamedTuple):
    """A method's curves in the scans without and with the changes, each (realisations, voxels of the body, frames)."""

    method: str
    still: np.ndarray
    changed: np.ndarray
    tuned_for: str | None = None
    setting: Setting = Setting()


def change_tables(plan: Plan, still: Parts, changed: Parts) -> dict[str, ScoreTable]:
    """The tables of `CHANGE_NAMES`, from parts that are all stored."""
    truth = _Result("Truth", plan.phantom.activity[None, plan.body], changed_activity(plan.phantom)[None, plan.body])
    tables = {name: ScoreTable() for name in CHANGE_NAMES}
    for counts in COUNTS:
        for change, result in _results(plan, still, changed, counts, truth):
            label = {"counts": counts, "change": change.name, "method": result.method, "tuned_for": result.tuned_for}
            tables["changes"].append(label | _scores(plan, change, result, truth) | result.setting._asdict())
            tables["change_curves"].extend(label | row for row in _curve(plan, change, result, truth))
    return tables


def _results(plan: Plan, still: Parts, changed: Parts, counts: int, truth: _Result) -> Iterator[tuple[Change, _Result]]:
    """Every method's result for every change. A rival has the same setting in both scans."""

    def series(method: str) -> list[np.ndarray]:
        return [parts.stacked(counts, plan.realisations, method)["series"] for parts in (still, changed)]

    def stored(method: str) -> _Result:
        without, with_changes = series(method)
        return _Result(method, without[:, plan.body], with_changes[:, plan.body])

    durations = plan.phantom.frames.duration
    of_still, of_changed = (Rivals(osem, durations, plan.body) for osem in series("OSEM"))
    organ_error = partial(organ_error_db, plan, truth=truth.changed[0], frames=plan.phantom.scored[durations.max()])
    for_organs = {rival: of_changed.tuned(rival, organ_error) for rival in available_rivals()}
    for change in CHANGES:
        change_error = partial(_change_error, plan, change, of_still, of_changed, truth)
        yield change, stored("OSEM")
        for rival in available_rivals():
            settings = {FOR_ORGANS: for_organs[rival], FOR_CHANGE: min(RIVALS[rival], key=change_error)}
            for aim, setting in settings.items():
                yield change, _Result(rival, of_still.curves(setting), of_changed.curves(setting), aim, setting)
        yield change, stored(DEFAULT)


def _change_error(
    plan: Plan, change: Change, still: Rivals, changed: Rivals, truth: _Result, setting: Setting
) -> float:
    """The mean squared error of what the change adds to each voxel of its region, with this setting.

    The error of the activity would not do: blur lowers a bright region, which rewards a setting that misses its fall.
    """
    shown = changed.curves(setting) - still.curves(setting)
    errors = (shown - (truth.changed - truth.still))[:, change.region(plan.phantom)[plan.body]]
    return float(np.mean(errors[..., change.frames(plan.phantom)] ** 2))


def _difference(result: _Result, region: np.ndarray) -> np.ndarray:
    """What the change adds to the region's mean, (realisations, frames). An error that both scans have cancels."""
    return result.changed[:, region].mean(1) - result.still[:, region].mean(1)


def _scores(plan: Plan, change: Change, result: _Result, truth: _Result) -> Row:
    region = change.region(plan.phantom)[plan.body]
    frames = change.frames(plan.phantom)
    shown = 100 * _difference(result, region)[:, frames].mean(1) / _difference(truth, region)[:, frames].mean()
    curves = result.changed[..., frames]
    true_curves = truth.changed[0][:, frames]
    return {
        "voxels": int(region.sum()),
        "shown_percent": shown.mean(),
        "standard_error_percent": shown.std(ddof=1) / np.sqrt(len(shown)),
        "region_mse_db": error_db(curves, true_curves, region),
        "region_bias_percent": bias_percent(curves, true_curves, region),
    }


def _curve(plan: Plan, change: Change, result: _Result, truth: _Result) -> Iterator[Row]:
    """The change in each of the long frames, as a percentage of the region's true activity without it."""
    region = change.region(plan.phantom)[plan.body]
    timing = plan.phantom.frames
    unchanged = truth.still[0, region].mean(0)
    shown = _difference(result, region).mean(0)
    true = _difference(truth, region)[0]
    for frame in plan.phantom.scored[timing.duration.max()]:
        yield {
            "minutes": timing.mid[frame] / 60,
            "change_percent": 100 * shown[frame] / unchanged[frame],
            "true_change_percent": 100 * true[frame] / unchanged[frame],
        }
