"""report.html: one file that shows a run, and whether to trust it."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from ..core.paths import with_names_only
from . import disagreement, drawing
from .findings import MOST_SHIFT, curve_shifts, findings
from .guide import guide_overlay
from .held_out import held_out_section
from .motion import motion_figure
from .run import WHOLE_BODY, Run
from .scatter import scatter_section
from .viewer import viewer

_STAGES = {
    "projector": "Projector and sensitivity",
    "osem": "OSEM",
    "motion": "Looking for motion",
    "realign": "Realigning the frames",
    "kernel": "Kernel",
    "guide": "Comparing the guide",
    "kem": "EM with the kernel",
    "multiply": "Multiplying by the kernel",
    "noise": "Noise model",
    "filter": "Filter in space and time",
    "check": "Test against the data",
    "held_out": "Held-out counts",
    "replicates": "Replicates",
}
_NOT_SETTINGS = ("format_version", "provider", "versions", "record")


def report_page(run: Run, study: Mapping[str, Any]) -> str:
    """The page as HTML. `study` is what run.yaml holds. Files are shown by their names alone."""
    study = with_names_only(study)
    per_frame = {
        name: values
        for name, values in run.record.items()
        if name != "warnings" and isinstance(values, list) and len(values) == len(run.frames)
    }
    return _template().render(
        run=run,
        job="denoising" if run.counts is None else "reconstruction",
        source=study.get("input"),
        findings=findings(run),
        held_out=held_out_section(run),
        scatter=scatter_section(run),
        viewer=viewer(run),
        figures=_pictures(run),
        warnings=run.record.get("warnings", ()),
        settings={name: value for name, value in study.items() if name not in _NOT_SETTINGS and value is not None},
        seconds={_STAGES.get(stage, stage): value for stage, value in run.record.get("seconds", {}).items()},
        per_frame={"start (s)": run.frames.start, "duration (s)": run.frames.duration} | per_frame,
        facts={
            name: value
            for name, value in run.record.items()
            if name not in (*per_frame, "seconds", "warnings", "held_out", "scatter")
        },
        provider=study.get("provider") or "the caller's own",
        versions=study.get("versions", {}),
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["plain"] = _as_text
    return environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))


def _pictures(run: Run) -> dict[str, str]:
    """Each figure as a data URL."""
    return {name: figure.upright(run.affine).data_url() for name, figure in _figures(run).items()}


def _figures(run: Run) -> dict[str, drawing.Picture]:
    moved = [region for region, (change, *_) in curve_shifts(run).items() if abs(change) > MOST_SHIFT]
    figures = {
        "mask": drawing.mask(run.mean, run.body, run.mask, run.voxel_size),
        "curves": drawing.curves(run.curves, run.frames, run.unit, moved),
    }
    if run.counts is not None:
        figures["counts"] = drawing.counts(run.counts, run.frames)
    if run.movement is not None:
        figures["motion"] = motion_figure(run.movement)
    agreement = run.result.agreement
    if agreement is not None and agreement.places:
        figures["scores"] = disagreement.score_map(run, agreement)
        figures["places"] = disagreement.place_curves(run, agreement)
    if run.result.guide is not None:
        figures["guide"] = guide_overlay(run, run.result.guide)
    parts = {name: region for name, region in run.regions.items() if name != WHOLE_BODY}
    if parts:
        figures["regions"] = drawing.regions(parts, run.planes)
    if run.result.kernel is not None:
        figures["attention"] = drawing.attention(run.result.kernel, run.typical_voxels, run.mean, run.voxel_size)
    return figures


def _as_text(value: Any) -> str:
    """A value of run.yaml as a table shows it, without brackets and quotes."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_as_text(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_as_text, value))
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)
