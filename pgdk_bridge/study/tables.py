"""The study's tables, from its stored images."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..simulate.metrics import squared_bias, variance
from .errors import bias_percent, error_db, organ_error_db
from .parts import Parts
from .plan import ATTENDED_TISSUES, COUNTS, DEFAULT, LOW_NOISE, Plan
from .rivals import SMOOTHED, Rivals, Setting, available_rivals, smooth
from .table import Row, ScoreTable

NAMES = ("summary", "mse", "bias_variance", "contrast_noise", "parameters", "attention", "build_time")
Images = dict[str, Any]  # the arrays of a method's parts, each with a first axis of realisations


def study_tables(plan: Plan, parts: Parts, methods: Sequence[str]) -> dict[str, ScoreTable]:
    """The tables of `NAMES`, from parts that are all stored."""
    tables = {name: ScoreTable() for name in NAMES}
    for counts in COUNTS:
        for method, images in all_images(plan, parts, methods, counts):
            for name, rows in _rows(plan, images).items():
                tables[name].extend({"counts": counts, "method": method} | row for row in rows)
    brain = {"brain": plan.phantom.organs["brain"]}
    for variant in plan.variants:
        path = parts.stacked(LOW_NOISE, plan.sweep_realisations, variant.name)["path"]
        label = {"counts": LOW_NOISE, "parameter": variant.parameter, "value": variant.value}
        tables["parameters"].extend(label | row for row in _bias_variance(plan, path, brain))
    return tables


def all_images(plan: Plan, parts: Parts, methods: Sequence[str], counts: int) -> Iterator[tuple[str, Images]]:
    """The images of the paper's methods, then of the rivals, then of the default."""
    for method in methods:
        if method != DEFAULT:
            yield method, parts.stacked(counts, plan.realisations, method)
    osem = parts.stacked(counts, plan.realisations, "OSEM")
    rivals = Rivals(osem["series"], plan.phantom.frames.duration, plan.body)
    for rival in available_rivals():
        yield rival, _tuned_images(plan, rivals, rival, osem)
    yield DEFAULT, parts.stacked(counts, plan.realisations, DEFAULT)


def _tuned_images(plan: Plan, rivals: Rivals, rival: str, osem: Images) -> Images:
    """A rival's images, with the `settings` that have the least error in the organs for each duration of frame."""
    truth = plan.phantom.activity[plan.body]
    series = np.zeros_like(osem["series"])
    settings = {}
    for seconds, frames in plan.phantom.scored.items():
        settings[seconds] = rivals.tuned(rival, partial(organ_error_db, plan, truth=truth, frames=frames))
        curves = rivals.curves(settings[seconds])
        for frame in frames:
            series[:, plan.body, frame] = curves[..., frame]
    path = series[:, None][..., plan.followed]
    if rival == SMOOTHED:  # it needs no other frames, so it can follow OSEM over the updates
        # `path` holds one frame of each duration, in the same order.
        followed = [smooth(osem["path"][..., [i]], fwhm or 0.0) for i, (fwhm, *_) in enumerate(settings.values())]
        path = np.concatenate(followed, -1)
    return {"final": series[..., plan.scored], "path": path, "settings": settings}


def _rows(plan: Plan, images: Images) -> dict[str, Iterable[Row]]:
    """What one method at one count level adds to each table."""
    errors = ScoreTable(_errors_by_organ(plan, images["final"]))
    rows: dict[str, Iterable[Row]] = {
        "summary": _summary(plan, errors, images.get("settings", {})),
        "mse": errors,
        "bias_variance": _bias_variance(plan, images["path"], plan.phantom.organs),
        "contrast_noise": _contrast_noise(plan, images["path"][..., -1]),
    }
    if (seconds := images.get("seconds")) is not None:  # the method has a kernel
        rows["build_time"] = [{"median_s": np.median(seconds), "least_s": seconds.min(), "most_s": seconds.max()}]
        facts = zip(ATTENDED_TISSUES, images["attention_facts"].mean(0), strict=True)
        rows["attention"] = [
            {"tissue": tissue, "share_in_tissue": share, "mean_distance_mm": distance, "median_over_largest": evenness}
            for tissue, (share, distance, evenness) in facts
        ]
    return rows


def _summary(plan: Plan, errors: ScoreTable, settings: dict[float, Setting]) -> Iterator[Row]:
    """The mean of the organs' errors for each duration of frame, with a rival's setting for it."""
    for seconds in plan.phantom.scored:
        of_organs = ScoreTable(row for row in errors.where(frame_s=seconds) if row["organ"] != "body")
        yield {
            "frame_s": seconds,
            "organs_mse_db": of_organs.column("mse_db").mean(),
            "organs_bias_percent": of_organs.column("bias_percent").mean(),
            **settings.get(seconds, Setting())._asdict(),
        }


def _errors_by_organ(plan: Plan, final: np.ndarray) -> Iterator[Row]:
    regions = plan.phantom.organs | {"body": plan.phantom.tissues["body"]}
    for seconds, frames in plan.phantom.scored.items():
        images = final[..., np.isin(plan.scored, frames)]
        truth = plan.phantom.activity[..., frames]
        for name, region in regions.items():
            yield {
                "frame_s": seconds,
                "organ": name,
                "mse_db": error_db(images, truth, region),
                "bias_percent": bias_percent(images, truth, region),
            }


def _stops(plan: Plan, path: np.ndarray) -> Iterator[tuple[int | None, np.ndarray]]:
    """The updates and the images of each stop. The default and most filters have only their result."""
    if path.shape[1] == 1:
        yield None, path[:, 0]
    else:
        yield from zip(plan.stops, path.swapaxes(0, 1), strict=True)


def _bias_variance(plan: Plan, path: np.ndarray, organs: dict[str, np.ndarray]) -> Iterator[Row]:
    for position, frame in enumerate(plan.followed):
        truth = plan.phantom.activity[..., frame]
        for name, organ in organs.items():
            for updates, images in _stops(plan, path[..., position]):
                yield {
                    "frame_s": float(plan.phantom.frames.duration[frame]),
                    "organ": name,
                    "updates": updates,
                    "squared_bias": squared_bias(images, truth, mask=organ),
                    "variance": variance(images, truth, mask=organ),
                }


def _contrast_noise(plan: Plan, path: np.ndarray) -> Iterator[Row]:
    """Grey over white matter, and the background's deviation between realisations, in the last frame."""
    grey = plan.phantom.tissues["grey matter"]
    white = plan.phantom.tissues["white matter"]
    background = plan.background
    truth = plan.phantom.activity[..., -1]
    for updates, images in _stops(plan, path):
        deviation = np.sqrt(images[:, background].var(0, ddof=1).mean())
        yield {
            "updates": updates,
            "contrast": np.mean(images[:, grey].mean(1) / images[:, white].mean(1)),
            "true_contrast": truth[grey].mean() / truth[white].mean(),
            "background_sd_percent": 100 * deviation / truth[background].mean(),
        }
