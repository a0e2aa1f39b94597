"""The folder that `pgdk fit` writes."""

import csv
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.bids_keys import timing_keys
from ..core.errors import InputError
from ..core.files import staged
from ..core.outputs import check_replaceable, is_among
from ..core.paths import with_names_only, with_relative_paths
from ..core.version import VERSION
from ..io.image import write_volume
from ..io.images.series import files_among
from ..io.sidecars.harmless import harmless_part
from ..io.tables.table import inert
from ..io.text import read_json
from ..kinetics.model import InputKind
from .figure import MapPanels, RegionPanel, fit_figure
from .fit import Fit
from .outcome import FitOutcome
from .uncertainty import FitUncertainty

FORMAT_VERSION = 1
_MAY_BE_FILES = ("frames", "atlas_transform")
_FILES_OF_EVERY_FIT = ("fit.json", "fit.png", "regions.tsv", "fitted_curves.tsv", "fitted_curves.json")
_INPUT_TITLES: dict[InputKind | None, str] = {InputKind.REFERENCE: "Reference region", InputKind.BLOOD: "Blood"}


@dataclass(frozen=True)
class FitFolder:
    """The output folder of a fit. Only what an earlier fit wrote there is ever replaced or removed.

    That needs `overwrite`. The `inputs`, which this fit reads, stay even if an earlier fit wrote them.
    """

    path: Path
    overwrite: bool
    inputs: list[Path]

    def check(self, *, maps: Iterable[str] = ()) -> None:
        """Refuse a folder in which the tables, the record, the picture or these maps cannot be written."""
        files = [self.path / name for name in _file_names(maps)]
        check_replaceable(files, overwrite=self.overwrite, inputs=self.inputs, written_before=self._earlier_files())

    def write(self, outcome: FitOutcome) -> None:
        """Write the maps, the tables, the record and the picture, in place of any earlier fit."""
        image = outcome.fit.data.image
        volumes = {} if image is None else {name: outcome.volume(name) for name in outcome.maps}
        self.check(maps=volumes)
        outdated = [name for name in self._earlier_files() if not is_among(self.path / name, self.inputs)]
        with staged(self.path, replaces=outdated) as stage:
            for name, volume in volumes.items():
                assert image is not None
                write_volume(stage / f"{name}.nii.gz", volume, image.affine, space=image.space, forms=image.forms)
                _write_json(stage / f"{name}.json", _sidecar(outcome, name))
            _write_table(stage / "regions.tsv", outcome.region_columns().items())
            _write_table(stage / "fitted_curves.tsv", _curve_columns(outcome.fit))
            _write_json(stage / "fitted_curves.json", _curves_sidecar(outcome.fit))
            _write_json(stage / "fit.json", _record(outcome, self.path) | {"files": _file_names(volumes)})
            _picture(outcome, volumes).savefig(stage / "fit.png", dpi=100)

    def _earlier_files(self) -> list[str]:
        """The files that the folder's fit.json lists."""
        record: dict[str, Any] = {}
        with suppress(InputError):
            record = read_json(self.path / "fit.json")
        listed = record.get("files")
        if not str(record.get("software")).startswith("pgdk-bridge") or not isinstance(listed, list):
            return []
        return [file.name for file in self.path.iterdir() if file.name in listed]


def _file_names(maps: Iterable[str]) -> list[str]:
    return [*_FILES_OF_EVERY_FIT, *(f"{name}{suffix}" for name in maps for suffix in (".nii.gz", ".json"))]


def _sidecar(outcome: FitOutcome, name: str) -> dict[str, Any]:
    described = replace(outcome.fit.data.acquisition.history(), unit=outcome.unit(name))
    sidecar = {"Description": outcome.maps[name].title, "ModelName": outcome.fit.model.title, **described.to_bids()}
    if note := outcome.note(name):
        sidecar["Comments"] = note
    return harmless_part(sidecar, own=sidecar)


def cell_text(value: Any, digits: int) -> str:
    """A table's cell: a number to so many significant digits, and "n/a" for a missing one."""
    if isinstance(value, float | np.floating):
        return f"{value:.{digits}g}" if np.isfinite(value) else "n/a"
    return str(value)


def _curve_columns(fit: Fit) -> Iterator[tuple[str, np.ndarray]]:
    """Each region's measured and fitted curve, with times on the files' clock."""
    yield "frame_start", fit.data.frames.start + fit.data.injection_time
    yield "frame_end", fit.data.frames.end + fit.data.injection_time
    for index, region in enumerate(fit.regions):
        yield region.name, fit.region_curves[index]
        if "fitted" in fit.region_maps:
            yield f"{region.name}_fitted", fit.region_maps["fitted"][index]


def _curves_sidecar(fit: Fit) -> dict[str, Any]:
    """The curves are rates and corrected for decay, which whoever reads them again must not do twice."""
    known = fit.problem.acquisition.shifted(fit.data.injection_time)
    return harmless_part(replace(known, slice_delays=None, slice_durations=None).to_bids())


def _picture(outcome: FitOutcome, volumes: dict[str, np.ndarray]) -> Figure:
    fit = outcome.fit
    image, line_plot = fit.data.image, fit.prepared.line_plot
    regions = RegionPanel(
        title=f"{fit.model.title}: {fit.maps[fit.main_map].title.lower()}",
        labels=_region_labels(fit, outcome.uncertainty),
        measured=fit.region_curves,
        fitted=fit.region_maps.get("fitted"),
        line_plot=line_plot(fit.region_curves) if line_plot else None,
        window=fit.prepared.window,
    )
    return fit_figure(
        maps=None if image is None else MapPanels(_shown_maps(outcome, volumes), volumes["flags"], image.affine),
        model_input=fit.input.curve,
        input_title=_INPUT_TITLES.get(fit.model.input, "Input"),
        regions=regions,
        frames=fit.data.frames,
        unit=fit.data.unit or "activity",
    )


def _shown_maps(outcome: FitOutcome, volumes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The first three maps and "fit_se", by title, without the standard errors that do not hold."""
    parameters = [name for name in volumes if name in outcome.fit.maps or name == f"{outcome.fit.main_map}_sd"]
    if outcome.uncertainty.se_note or outcome.uncertainty.n_replicates:
        parameters = [name for name in parameters if name == "fit_se" or not name.endswith("_se")]
    shown = {}
    for index, name in enumerate(parameters):
        if index < 3 or name == "fit_se":
            title, unit = outcome.maps[name].title, outcome.unit(name)
            shown[title if unit == "1" else f"{title} ({unit})"] = volumes[name]
    return shown


def _region_labels(fit: Fit, uncertainty: FitUncertainty) -> list[str]:
    """Each region's name and main parameter, with its spread over replicates, or else a standard error that holds."""
    values = fit.region_maps[fit.main_map]
    errors = uncertainty.region_sd.get(fit.main_map)
    if errors is None and not uncertainty.se_note:
        errors = fit.region_maps.get(f"{fit.main_map}_se")
    labels = [f"{region.name}: {value:.3g}" for region, value in zip(fit.regions, values, strict=True)]
    if errors is None:
        return labels
    return [f"{label} \u00b1 {error:.2g}" for label, error in zip(labels, errors, strict=True)]


def _record(outcome: FitOutcome, folder: Path) -> dict[str, Any]:
    """What fit.json holds. The options give files relative to `folder`, and all else by their names alone."""
    fit = outcome.fit
    known = fit.data.acquisition
    options = dict(fit.data.source)
    options |= {name: Path(value) for name, value in options.items() if name in _MAY_BE_FILES and files_among([value])}
    record = {
        "format_version": FORMAT_VERSION,
        "software": f"pgdk-bridge {VERSION}",
        "model": fit.model.title,
        "options": None,
        **({} if fit.model.input is None else {fit.model.input.flag: outcome.input_name}),
        **fit.prepared.settings,
        "input": fit.input.description or None,
        "decay": "corrected before the fit" if known.is_decay_corrected else "corrected by the fit",
        "half_life": known.half_life,
        "injection_time": known.injection_time,
        "acquisition": known.to_bids(),
        "assumptions": outcome.assumptions,
        "replicates": outcome.uncertainty.n_replicates,
        "osem_settings": dict(outcome.uncertainty.osem_settings) or None,
        "notes": outcome.notes,
        "warnings": outcome.warnings,
        "units": {name: outcome.unit(name) for name in outcome.maps},
        "counts": outcome.flag_counts(),
        "frames_from_injection": timing_keys(fit.data.frames),
        "frame_weights": (fit.problem.weights / fit.problem.weights.max()).tolist(),
    }
    return harmless_part(with_names_only(record), own=record) | {"options": with_relative_paths(options, folder)}


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False, default=_json_value) + "\n", encoding="utf-8")


def _json_value(value: Any) -> Any:
    """NumPy's values as numbers, and anything else that JSON lacks, such as a path, as text."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _write_table(path: Path, columns: Iterable[tuple[str, Any]]) -> None:
    titles, values = zip(*columns, strict=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(inert, titles))
        for row in zip(*values, strict=True):
            writer.writerow([inert(cell_text(cell, 7)) for cell in row])
