"""The whole study, from its plan to a folder of tables and figures."""

import json
import platform
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numba
from matplotlib.figure import Figure

from ..core.checks import whole_number
from ..core.errors import InputError, warn
from ..core.files import check_output, staged
from ..core.staging import undo_interrupted_saves
from ..core.version import VERSION
from ..kernels.deep import require_torch
from .change_tables import CHANGE_NAMES, change_tables
from .charts import bias_variance_figure, change_figure, error_figure, parameter_figure
from .claims import judge_claims
from .images import attention_figure, frames_figure, phantom_figure
from .jobs import missing_jobs, run_jobs
from .parts import Parts
from .plan import ATTENDED_TISSUES, CHANGE_METHODS, DEFAULT, HIGH_NOISE, LOW_NOISE, PAPER_METHODS, Plan
from .realisation import Realisation
from .rivals import MP_PCA, available_rivals
from .table import ScoreTable
from .tables import NAMES, all_images, study_tables

FORMAT_VERSION = 1
RECORD = "study.json"
FIGURES = ("phantom", "attention", "parameters", "bias_variance", "mse_contrast", "frames", "changes")
TABLES = (*NAMES, *CHANGE_NAMES, "claims")
FILES = (RECORD, *(f"{name}.tsv" for name in TABLES), *(f"{name}.png" for name in FIGURES))


def run_study(
    folder: Path, plan: Plan, *, threads: int | None = None, overwrite: bool = False
) -> dict[str, ScoreTable]:
    """Make the parts that `folder` lacks, then write the tables and figures. Returns the tables."""
    whole_number("realisations", plan.realisations, minimum=2)
    whole_number("seed", plan.seed, minimum=0)
    processes = _processes(threads)
    undo_interrupted_saves(folder)
    for name in FILES:
        check_output(folder / name, overwrite=overwrite)
    methods = _available_methods()
    parts = Parts(folder, plan)
    changed_parts = Parts(folder, plan, changed=True)
    provider = Realisation(plan, LOW_NOISE, 0).scan.provider
    run_jobs(plan, parts, missing_jobs(plan, parts, methods), processes)
    run_jobs(plan, changed_parts, missing_jobs(plan, changed_parts, CHANGE_METHODS), processes)

    tables = study_tables(plan, parts, methods) | change_tables(plan, parts, changed_parts)
    tables["claims"] = judge_claims(plan, tables)
    record = {"format_version": FORMAT_VERSION, "version": VERSION, "provider": provider, **asdict(plan)}
    record |= {"methods": methods, "parts": parts.folder.name, "platform": platform.platform()}
    with staged(folder) as stage:
        for name, table in tables.items():
            table.write(stage / f"{name}.tsv")
        for name, figure in zip(FIGURES, _figures(plan, parts, methods, tables), strict=True):
            figure.savefig(stage / f"{name}.png")
        (stage / RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    return tables


def _processes(threads: int | None) -> int:
    cores = numba.config.NUMBA_NUM_THREADS
    if threads is None:
        return cores
    return min(whole_number("threads", threads, minimum=1), cores)


def _available_methods() -> list[str]:
    methods = [*PAPER_METHODS, DEFAULT]
    try:
        require_torch()
    except InputError as error:
        warn(f"{error}. The study goes on without it")
        methods.remove("DeepKernel")
    if MP_PCA not in available_rivals():
        warn("the rival MP-PCA needs DIPY: pip install dipy. The study goes on without it")
    return methods


def _figures(plan: Plan, parts: Parts, methods: Sequence[str], tables: dict[str, ScoreTable]) -> Iterator[Figure]:
    """The figures, in the order of `FIGURES`. Pictures are of the first realisation."""
    phantom = plan.phantom
    kernel_methods = [name for name in methods if name not in ("OSEM", DEFAULT)]
    yield phantom_figure(phantom)
    maps = {name: parts.read(LOW_NOISE, 0, name)["attention"] for name in kernel_methods}
    yield attention_figure(phantom, {tissue: plan.query(tissue) for tissue in ATTENDED_TISSUES}, maps)
    yield parameter_figure(tables["parameters"])
    yield bias_variance_figure(tables["bias_variance"].where(counts=LOW_NOISE))
    yield error_figure(tables["mse"], tables["contrast_noise"])
    shown = {name: images["path"][0, -1] for name, images in all_images(plan, parts, methods, HIGH_NOISE)}
    yield frames_figure(phantom, plan.followed, shown)
    yield change_figure(tables["change_curves"])
