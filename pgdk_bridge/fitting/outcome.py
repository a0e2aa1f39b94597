"""The results of a kinetic fit, as volumes and as a table of regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kinetics.common import Flag, unfitted_map
from ..kinetics.model import FLAGS, Map
from .fit import Fit
from .uncertainty import FitUncertainty


@dataclass(frozen=True, kw_only=True)
class FitOutcome:
    """A fit with its uncertainty, the value of --reference or --blood, and the warnings that were given on the way."""

    fit: Fit
    uncertainty: FitUncertainty
    input_name: str | None
    warnings: tuple[str, ...]

    @property
    def assumptions(self) -> list[str]:
        """What the fit takes for the facts that nothing states."""
        known = self.fit.data.acquisition
        assumed: list[str] = []
        if known.frames is None:
            return assumed
        if known.injection_time is None:
            assumed.append("The injection is taken to be at time 0 of the frames; if it was not, give --injection-time")
        if known.is_decay_corrected and known.decay_time is None and not known.is_corrected_to_injection:
            assumed.append("Decay is taken to be corrected to time 0 of the frames")
        return assumed

    @property
    def remarks(self) -> list[str]:
        """Lines for the terminal: what was left out or assumed, which input was used, and what the model settled."""
        fit = self.fit
        input_line = [f"Input: {fit.input.description}"] if fit.input.description else []
        return [
            *fit.data.remarks,
            *(fit.data.region_files.remarks if fit.data.region_files else ()),
            *self.assumptions,
            *input_line,
            *fit.faults.remarks(fit.regions),
            *fit.prepared.remarks,
        ]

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
        for name, described in self.fit.maps.items():
            if name in self.fit.region_maps:
                maps[name] = described
            if name in self.uncertainty.region_sd:
                maps[f"{name}_sd"] = Map(f"{described.title}, SD of replicates", described.unit)
        return maps | {"flags": FLAGS}

    def note(self, name: str) -> str | None:
        """What a reader of the map `name` must know about its uncertainty."""
        is_spread = name.endswith("_sd") and name not in self.fit.maps
        if is_spread:
            return self.uncertainty.sd_note
        return self.uncertainty.se_note if name.endswith("_se") else None

    def unit(self, name: str) -> str:
        """The unit of the map `name`."""
        return self.maps[name].unit or self.fit.data.unit or "unknown"

    def volume(self, name: str) -> np.ndarray:
        """The map `name` on the image's grid, of shape (x, y, z)."""
        fit = self.fit
        assert fit.data.image is not None
        spreads = {f"{parameter}_sd": values for parameter, values in self.uncertainty.voxel_sd.items()}
        volume = unfitted_map(name, (len(fit.data.curves),))
        volume[fit.rows] = (spreads | fit.voxel_maps)[name]
        return volume.reshape(fit.data.image.data.shape[:3])

    def region_columns(self) -> dict[str, Any]:
        """The columns of regions.tsv, by title."""
        columns: dict[str, Any] = {"region": [region.name for region in self.fit.regions]}
        for name in self.maps:
            if name in self.fit.region_maps:
                columns[name] = self.fit.region_maps[name]
            if name in self.uncertainty.region_sd:
                columns[f"{name}_sd"] = self.uncertainty.region_sd[name]
            if name in self.uncertainty.osem:
                columns[f"{name}_osem"] = self.uncertainty.osem[name]
        if self.fit.data.image is not None:
            main_map = self.fit.main_map
            values = self.volume(main_map).reshape(-1)
            flags = self.volume("flags").reshape(-1)
            columns["voxels"] = [len(region.rows) for region in self.fit.regions]
            columns["voxels_flagged"] = [np.count_nonzero(flags[region.rows]) for region in self.fit.regions]
            columns[f"{main_map}_voxel_median"] = [_finite_median(values[region.rows]) for region in self.fit.regions]
            columns["voxels_incomplete"] = [self.fit.data.n_incomplete(region.rows) for region in self.fit.regions]
        return columns

    def flag_counts(self) -> dict[str, int]:
        """The number of voxels, or of a table's curves, and how many of them have each flag."""
        flags = self.fit.flags
        counts = {"curves": len(flags)}
        for flag in Flag:
            counts[str(flag.name).lower()] = int(np.count_nonzero(flags & flag))
        return counts


def _finite_median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan
