"""What goes beside the simulated brain scan: its mu map, its blood samples and the truth."""

import json
from pathlib import Path

import numpy as np

from ...core.acquisition import Acquisition
from ...io.image import DynamicImage, write_nifti, write_volume
from ..kinetics import ARRIVAL_S, blood_input
from ..monte_carlo.acquisition import MonteCarloScan
from .brain import GRID, TISSUES, influx_rate

# What follows the study's name in each file's name.
ENDINGS = (
    "_mu.nii.gz",
    "_blood.tsv",
    "_blood.json",
    "_truth.nii.gz",
    "_truth.json",
    "_truth_ki.nii.gz",
    "_labels.nii.gz",
    "_labels.tsv",
)
_LABELLED_SHARE = 0.9  # a voxel has a tissue's label if that fills this much of it


def write_truth(simulation: MonteCarloScan, folder: Path, name: str) -> None:
    """Write the files of `ENDINGS`. The images' affine gives the scanner's coordinates."""
    phantom = simulation.phantom
    write_volume(folder / f"{name}_mu.nii.gz", phantom.mu_map(GRID), GRID.affine)
    activity = phantom.image(GRID) * np.float32(simulation.activity)
    facts = Acquisition(unit="Bq/mL", nuclide="F18", is_decay_corrected=True, decay_time=0).to_bids()
    write_nifti(folder / f"{name}_truth.nii.gz", DynamicImage(activity, GRID.affine, phantom.frames, facts))

    shares = phantom.shares(GRID)
    ki = np.sum([share * influx_rate(TISSUES[tissue]) for tissue, share in shares.items()], 0)
    write_volume(folder / f"{name}_truth_ki.nii.gz", ki, GRID.affine)
    labels = np.select([share >= _LABELLED_SHARE for share in shares.values()], list(range(1, len(shares) + 1)))
    write_volume(folder / f"{name}_labels.nii.gz", labels.astype(np.uint8), GRID.affine)
    _write_table(folder / f"{name}_labels.tsv", {"index": list(range(1, len(shares) + 1)), "name": list(shares)})
    _write_blood(simulation, folder / f"{name}_blood.tsv")


def _write_blood(simulation: MonteCarloScan, path: Path) -> None:
    """PET-BIDS samples without noise, corrected for decay. Plasma and whole blood are alike."""
    end = simulation.phantom.frames.end[-1]
    seconds = np.unique([*np.arange(0, 120, 2), *np.arange(120, 600, 20), *np.arange(600, end, 120), end])
    activity = simulation.activity * np.maximum(blood_input(seconds), 0) * (seconds > ARRIVAL_S)
    samples = [f"{value:.6g}" for value in activity]
    columns = {"plasma_radioactivity": samples, "whole_blood_radioactivity": samples}
    _write_table(path, {"time": [f"{time:g}" for time in seconds]} | columns)
    sidecar = {
        "PlasmaAvail": True,
        "WholeBloodAvail": True,
        "MetaboliteAvail": False,
        "DispersionCorrected": True,
        "time": {"Units": "s"},
        **{title: {"Units": "Bq/mL"} for title in columns},
    }
    path.with_suffix(".json").write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")


def _write_table(path: Path, columns: dict[str, list]) -> None:
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
