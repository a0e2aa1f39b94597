"""The simulated 2D mouse: its files, and the demo that reconstructs it."""

from pathlib import Path

import numpy as np

from ..core.files import staged
from ..core.grid import Grid
from ..core.outputs import check_replaceable, locked
from ..io.image import DynamicImage, write_nifti
from ..io.stored.archive import write_archive
from ..readers.loading import load
from ..report.comparison import comparison_figure
from ..simulate.metrics import decibels, mean_squared_error
from ..simulate.phantoms import Phantom, mouse_phantom
from ..simulate.scan import BLUR_MM, VOXEL_MM, simulate_archive
from .reconstruct import reconstruct
from .result_folder import check_result_folder, earlier_files

SIMULATION_FILES = ("scan.npz", "truth.nii.gz", "truth.json")
PICTURE = "demo.png"
_PICTURED_FRAMES = (2, 28)  # a 10 s frame at the peak of the blood, and a late 300 s frame


def write_simulation(folder: Path, *, counts: float, seed: int, overwrite: bool, size: int = 128) -> Phantom:
    """Write a scan archive of the 2D mouse, and its true activity."""
    _check_simulation(folder, overwrite=overwrite)
    phantom = mouse_phantom(size)
    arrays = simulate_archive(phantom.activity, phantom.frames, counts=counts, seed=seed)
    grid = Grid((size, size, 1), VOXEL_MM)
    truth = DynamicImage(phantom.activity[:, :, None], grid.affine, phantom.frames)
    with locked(folder), staged(folder) as stage:
        write_archive(stage / "scan.npz", arrays)
        write_nifti(stage / "truth.nii.gz", truth)
    return phantom


def _check_simulation(folder: Path, *, overwrite: bool) -> None:
    # A scan.npz without its truth beside it was measured, not simulated.
    earlier = SIMULATION_FILES if (folder / "truth.nii.gz").is_file() else ()
    check_replaceable([folder / name for name in SIMULATION_FILES], overwrite=overwrite, written_before=earlier)


def run_demo(folder: Path, *, overwrite: bool, size: int = 128) -> dict[str, dict[str, float]]:
    """Simulate, reconstruct and draw. Returns each method's error in dB, in the shortest and the longest frames."""
    with locked(folder):
        check_result_folder(folder, overwrite=overwrite)
        check_replaceable([folder / PICTURE], overwrite=overwrite)
        _check_simulation(folder, overwrite=overwrite)
        with staged(folder, replaces=earlier_files(folder)) as stage:
            phantom = write_simulation(stage, counts=25e6, seed=0, overwrite=False, size=size)
            result = reconstruct(load(stage / "scan.npz"), psf=BLUR_MM)
            result.save(stage)
            images = {"OSEM": result.osem[:, :, 0], "itePGDK": result.image[:, :, 0]}
            figure = comparison_figure({"Truth": phantom.activity} | images, phantom.frames, _PICTURED_FRAMES)
            figure.savefig(stage / PICTURE)
    return {name: organ_errors(image[None], phantom) for name, image in images.items()}


def organ_errors(images: np.ndarray, phantom: Phantom) -> dict[str, float]:
    """The mean squared error in dB, averaged over the organs, in the shortest and in the longest frames."""
    by_organ = [mean_squared_error(images, phantom.activity, mask=organ) for organ in phantom.organs.values()]
    by_frame = np.mean(by_organ, axis=0)
    return {
        f"{seconds:g} s frames": float(decibels(by_frame[frames].mean())) for seconds, frames in phantom.scored.items()
    }
