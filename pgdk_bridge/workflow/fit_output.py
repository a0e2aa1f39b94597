"""The folder that `pgdk fit` writes."""

import csv
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.files import check_output, staged
from ..core.version import VERSION
from ..io.image import sidecar_path, timing_keys, write_volume
from ..io.regions import names_path
from ..kinetics.fitting import Flag
from ..report.fits import fit_figure
from .fit_data import FitData, FitSource

FORMAT_VERSION = 1
_FLOW = "mL/min/cm^3"
_QUALITY = {
    "fit_se": ("Standard error of the fit", None),
    "flags": ("Sum of 1 (not fitted), 2 (on a bound) and 4 (poorly determined)", "1"),
}
# The description and unit of each map. The first is the main parameter; None is the unit of the curves.
MAPS: dict[str, dict[str, tuple[str, str | None]]] = {
    "SRTM2": {
        "bp": ("Binding potential", "1"),
        "bp_se": ("Standard error of BP", "1"),
        "r1": ("Relative delivery R1", "1"),
        "k2a": ("Apparent efflux rate", "1/min"),
        **_QUALITY,
    },
    "AATH": {
        "flow": ("Blood flow", _FLOW),
        "flow_se": ("Standard error of flow", _FLOW),
        "k1": ("K1", _FLOW),
        "k1_se": ("Standard error of K1", _FLOW),
        "k2": ("Efflux rate k2", "1/min"),
        "transit_time": ("Vascular transit time", "s"),
        "delay": ("Delay", "s"),
        **_QUALITY,
    },
}
_FILES = ["fit.json", "fit.png", "regions.tsv", "fitted_curves.tsv"] + [
    name + suffix for maps in MAPS.values() for name in maps for suffix in (".nii.gz", ".json")
]


@dataclass(frozen=True)
class Outcome:
    """The fit of the voxels `rows`, which is None for a table, and the fit of each region's mean curve."""

    model: str
    data: FitData
    rows: np.ndarray
    voxels: Any
    regions: list[tuple[str, np.ndarray]]
    means: np.ndarray
    by_region: Any
    input_curve: tuple[np.ndarray, np.ndarray]
    settings: dict[str, Any]

    def unit(self, name: str) -> str:
        return MAPS[self.model][name][1] or self.data.unit or "unknown"

    def volume(self, name: str) -> np.ndarray:
        assert self.data.image is not None
        values = getattr(self.voxels, name)
        volume = np.full(len(self.data.curves), Flag.NOT_FITTED if name == "flags" else np.nan, values.dtype)
        volume[self.rows] = values
        return volume.reshape(self.data.image.data.shape[:3])

    def region_columns(self) -> dict[str, Any]:
        maps = MAPS[self.model]
        columns = {"region": [name for name, _ in self.regions]} | {n: getattr(self.by_region, n) for n in maps}
        if self.voxels is not None:
            main = next(iter(maps))
            values, flags = self.volume(main).reshape(-1), self.volume("flags").reshape(-1)
            fitted = [values[rows][np.isfinite(values[rows])] for _, rows in self.regions]
            columns["voxels"] = [len(rows) for _, rows in self.regions]
            columns["voxels_flagged"] = [np.count_nonzero(flags[rows]) for _, rows in self.regions]
            columns[f"{main}_voxel_median"] = [np.median(part) if part.size else np.nan for part in fitted]
        return columns

    def flag_counts(self) -> dict[str, int]:
        flags = (self.voxels or self.by_region).flags
        return {"curves": len(flags)} | {str(bit.name).lower(): int(np.count_nonzero(flags & bit)) for bit in Flag}


def check_fit_output(folder: Path, source: FitSource, input_region: str, *, overwrite: bool) -> None:
    files = [Path(file) for file in (source.path, source.frames, source.mask, source.atlas, input_region) if file]
    files += [sidecar_path(source.path)] if source.path.is_file() else []
    files += [names_path(source.atlas)] if source.atlas else []
    for file in files:
        if file.name in _FILES and file.resolve() == (folder / file.name).resolve():
            raise InputError(f"{file}: is an input and would be replaced by a result; choose another output folder")
    for name in _FILES:
        check_output(folder / name, overwrite=overwrite)


def write_fit(folder: Path, outcome: Outcome, weights: np.ndarray) -> None:
    data, maps, names = outcome.data, MAPS[outcome.model], [name for name, _ in outcome.regions]
    volumes = {name: outcome.volume(name) for name in maps} if data.image else {}
    curves = [("frame_start", data.frames.start + data.injection), ("frame_end", data.frames.end + data.injection)]
    for name, measured, fitted in zip(names, outcome.means, outcome.by_region.fitted, strict=True):
        curves += [(name, measured), (f"{name}_fitted", fitted)]
    with staged(folder, replaces=_FILES) as stage:
        for name, volume in volumes.items():
            assert data.image is not None
            write_volume(stage / f"{name}.nii.gz", volume, data.image.affine, space=data.image.space)
            described = {"Description": maps[name][0], "Units": outcome.unit(name), "ModelName": outcome.model}
            _write_json(stage / f"{name}.json", described)
        _write_table(stage / "regions.tsv", outcome.region_columns().items())
        _write_table(stage / "fitted_curves.tsv", curves)
        _write_json(stage / "fit.json", _record(outcome, weights))
        _picture(outcome, volumes).savefig(stage / "fit.png", dpi=100)


def _picture(outcome: Outcome, volumes: dict[str, np.ndarray]) -> Any:
    data, maps = outcome.data, MAPS[outcome.model]
    main, error, second = list(maps)[:3]
    values, errors = getattr(outcome.by_region, main), getattr(outcome.by_region, error)
    shown = [name for name in (main, error, second, "fit_se") if name in volumes]
    return fit_figure(
        maps={maps[n][0] + ("" if outcome.unit(n) == "1" else f" ({outcome.unit(n)})"): volumes[n] for n in shown},
        flags=volumes.get("flags"),
        affine=data.image.affine if data.image else np.eye(4),
        frames=data.frames,
        labels=[f"{n}: {v:.3g} \u00b1 {e:.2g}" for (n, _), v, e in zip(outcome.regions, values, errors, strict=True)],
        measured=outcome.means,
        fitted=outcome.by_region.fitted,
        input_curve=outcome.input_curve,
        titles=(
            "Reference region" if outcome.model == "SRTM2" else "Blood",
            f"{outcome.model}: {maps[main][0].lower()}",
        ),
        unit=data.unit or "activity",
    )


def _record(outcome: Outcome, weights: np.ndarray) -> dict[str, Any]:
    options = {key: str(v) if isinstance(v, Path) else v for key, v in asdict(outcome.data.source).items()}
    return {
        "format_version": FORMAT_VERSION,
        "software": f"pgdk-bridge {VERSION}",
        "model": outcome.model,
        "options": options,
        **outcome.settings,
        "decay": outcome.data.decay,
        "units": {name: outcome.unit(name) for name in MAPS[outcome.model]},
        "counts": outcome.flag_counts(),
        "frames_from_injection": timing_keys(outcome.data.frames),
        "frame_weights": (weights / weights.max()).tolist(),
    }


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def _write_table(path: Path, columns: Iterable[tuple[str, Any]]) -> None:
    titles, values = zip(*columns, strict=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(titles)
        writer.writerows([cell_text(cell, 7) for cell in row] for row in zip(*values, strict=True))


def cell_text(value: Any, digits: int) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.{digits}g}" if np.isfinite(value) else "n/a"
    return str(value)
