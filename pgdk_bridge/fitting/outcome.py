"""The results of a kinetic fit, as volumes and as a table of regions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kinetics.common import Flag, Maps, unfitted_map
from ..kinetics.model import FLAGS, FitProblem, KineticModel, Map, PreparedFit
from .data import FitData, Roi
from .input_function import FitInput
from .uncertainty import FitUncertainty


@dataclass(frozen=True, kw_only=True)
class FitOutcome:
    """A model's fit of the voxels and of each region's mean curve.

    Attributes
    ----------
    model : KineticModel
    data : FitData
    fit_input : FitInput
    problem : FitProblem
        What the model was given.
    prepared : PreparedFit
        What it made of that.
    rows : ndarray of int
        The rows of `data.curves` that were fitted.
    voxel_maps : dict of str to ndarray, or None
        The results for `rows`. None for a table.
    regions : list of Roi
    region_curves : ndarray, shape (n_regions, n_frames)
    region_maps : dict of str to ndarray
        The results for `region_curves`.
    uncertainty : FitUncertainty
    settings : mapping
        The input's name and the model's settings, for the record.
    warnings : tuple of str
        Those that were given on the way.
    """

    model: KineticModel
    data: FitData
    fit_input: FitInput
    problem: FitProblem
    prepared: PreparedFit
    rows: np.ndarray
    voxel_maps: Maps | None
    regions: list[Roi]
    region_curves: np.ndarray
    region_maps: Maps
    uncertainty: FitUncertainty
    settings: Mapping[str, Any]
    warnings: tuple[str, ...] = ()

    @property
    def remarks(self) -> list[str]:
        """Lines for the terminal: what was left out or assumed, which input was used, and what the model settled."""
        input_line = [f"Input: {self.fit_input.description}"] if self.fit_input.description else []
        return [*self.data.remarks, *self.data.assumptions, *input_line, *self.prepared.remarks]

    @property
    def notes(self) -> list[str]:
        """What the columns of uncertainty mean, and what they do not."""
        notes = [self.uncertainty.sd_note, self.uncertainty.se_note]
        if self.uncertainty.osem:
            notes.append(
                "The columns _osem hold the same fit of each region in the OSEM image, which is noisier but has no "
                "kernel. A difference beyond the noise is the kernel's bias."
            )
        return [note for note in notes if note]

    @property
    def maps(self) -> dict[str, Map]:
        """The title and the unit of each map that was made, with the flags last."""
        maps = {}
        for name, described in self.model.maps.items():
            if name in self.region_maps:
                maps[name] = described
            if name in self.uncertainty.region_sd:
                maps[f"{name}_sd"] = Map(f"{described.title}, SD of replicates", described.unit)
        return maps | {"flags": FLAGS}

    def note(self, name: str) -> str | None:
        """What a reader of the map `name` must know about its uncertainty."""
        is_spread = name.endswith("_sd") and name not in self.model.maps
        if is_spread:
            return self.uncertainty.sd_note
        return self.uncertainty.se_note if name.endswith("_se") else None

    def unit(self, name: str) -> str:
        """The unit of the map `name`."""
        return self.maps[name].unit or self.data.unit or "unknown"

    def volume(self, name: str) -> np.ndarray:
        """The map `name` on the image's grid, of shape (x, y, z)."""
        assert self.data.image is not None and self.voxel_maps is not None
        volume = unfitted_map(name, (len(self.data.curves),))
        is_of_model = name in self.voxel_maps
        volume[self.rows] = (
            self.voxel_maps[name] if is_of_model else self.uncertainty.voxel_sd[name.removesuffix("_sd")]
        )
        return volume.reshape(self.data.image.data.shape[:3])

    def region_columns(self) -> dict[str, Any]:
        """The columns of regions.tsv, by title."""
        columns: dict[str, Any] = {"region": [region.name for region in self.regions]}
        for name in self.maps:
            if name in self.region_maps:
                columns[name] = self.region_maps[name]
            if name in self.uncertainty.region_sd:
                columns[f"{name}_sd"] = self.uncertainty.region_sd[name]
            if name in self.uncertainty.osem:
                columns[f"{name}_osem"] = self.uncertainty.osem[name]
        if self.voxel_maps is not None:
            main_map = self.model.main_map
            values = self.volume(main_map).reshape(-1)
            flags = self.volume("flags").reshape(-1)
            columns["voxels"] = [len(region.rows) for region in self.regions]
            columns["voxels_flagged"] = [np.count_nonzero(flags[region.rows]) for region in self.regions]
            columns[f"{main_map}_voxel_median"] = [_finite_median(values[region.rows]) for region in self.regions]
        return columns

    def flag_counts(self) -> dict[str, int]:
        """The number of voxels, or of a table's curves, and how many of them have each flag."""
        flags = (self.voxel_maps or self.region_maps)["flags"]
        counts = {"curves": len(flags)}
        for flag in Flag:
            counts[str(flag.name).lower()] = int(np.count_nonzero(flags & flag))
        return counts


def _finite_median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan
