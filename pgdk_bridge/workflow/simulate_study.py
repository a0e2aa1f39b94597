"""`pgdk simulate --inveon` and `--petsird`: a whole study in a folder."""

from collections.abc import Collection
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.files import staged
from ..core.frames import Frames
from ..core.outputs import check_replaceable, locked
from ..io.yaml_file import write_yaml
from ..simulate.inveon.phantoms import cylinder, mouse, rat
from ..simulate.inveon.scan import SCANNERS
from ..simulate.inveon.study import DEAD_TIME_ENDING, ENDINGS, UNSCATTERED_ENDING, StudyWriter, file_names
from ..simulate.monte_carlo.acquisition import BRANCHING_FRACTION, MonteCarloScan
from ..simulate.monte_carlo.physics import Physics
from ..simulate.petsird import brain, truth
from ..simulate.scan import PAPER_FRAMES

PHANTOMS = {"mouse": (mouse, PAPER_FRAMES), "cylinder": (cylinder, "4x300"), "rat": (rat, "4x300")}
_MOST_COUNTS = 5e8
_PETSIRD_RELEASE = "0.12"  # its classes change from one release to the next


def simulate_inveon_study(
    folder: Path,
    phantom: str,
    scanner: str,
    *,
    counts: float,
    seed: int,
    overwrite: bool,
    energy_window: tuple[float, float] | None = None,
    unscattered: bool = False,
) -> MonteCarloScan:
    """Simulate a scan, and write its Inveon files, named after the phantom, with a study file that reconstructs them.

    `counts` is the expected number of prompts, and the `energy_window` is 350 to 650 keV by default. With
    `unscattered`, the list mode is written a second time without its scattered events, with a study file of its own.
    """
    _check_choice("inveon", phantom, PHANTOMS)
    _check_choice("scanner", scanner, SCANNERS)
    _check_counts(counts)
    physics = _with_window(Physics(), energy_window)
    names = [*file_names(phantom, (*ENDINGS, UNSCATTERED_ENDING)), f"{phantom}.yaml", f"{phantom}_unscattered.yaml"]
    _check_folder(folder, names, overwrite=overwrite)
    build_phantom, frames = PHANTOMS[phantom]
    simulation = MonteCarloScan(build_phantom(Frames.parse(frames)), SCANNERS[scanner], physics, counts, seed)
    study = {
        "input": f"{phantom}.lst",
        "frames": frames,
        "norm": f"{phantom}.nrm",
        "attenuation": f"{phantom}_mu.img",
        "dead_time": phantom + DEAD_TIME_ENDING,
    }
    with locked(folder), staged(folder, replaces=names) as stage:
        StudyWriter(simulation, stage, phantom).write((*ENDINGS, UNSCATTERED_ENDING) if unscattered else ENDINGS)
        _write_study_files(stage, phantom, study, phantom + UNSCATTERED_ENDING if unscattered else None)
    return simulation


def simulate_petsird_study(
    folder: Path,
    phantom: str,
    *,
    counts: float,
    seed: int,
    overwrite: bool,
    energy_window: tuple[float, float] | None = None,
    unscattered: bool = False,
) -> MonteCarloScan:
    """Simulate an FDG scan with time of flight, and write it as PETSIRD with its mu map, blood samples and truth.

    `phantom` is "brain", and the energy window is 425 to 650 keV by default. The rest is as in
    `simulate_inveon_study`.
    """
    _check_choice("petsird", phantom, ["brain"])
    _check_counts(counts)
    physics = _with_window(brain.PHYSICS, energy_window)
    _check_petsird_package()
    from ..simulate.petsird.list_mode import write_list_mode

    scan_name = f"{phantom}.petsird"
    unscattered_name = f"{phantom}_unscattered.petsird"
    endings = (*truth.ENDINGS, ".yaml", "_unscattered.yaml")
    names = [scan_name, unscattered_name, *(phantom + ending for ending in endings)]
    _check_folder(folder, names, overwrite=overwrite)
    simulation = MonteCarloScan(brain.head(Frames.parse(brain.FRAMES)), brain.SCANNER, physics, counts, seed)
    study = {
        "input": scan_name,
        "frames": brain.FRAMES,
        "attenuation": f"{phantom}_mu.nii.gz",
        "calibration": round(1000 / BRANCHING_FRACTION, 2),  # from annihilations per s and mm^3 to Bq/mL
    }
    with locked(folder), staged(folder, replaces=names) as stage:
        write_list_mode(simulation, stage / scan_name, stage / unscattered_name if unscattered else None)
        truth.write_truth(simulation, stage, phantom)
        _write_study_files(stage, phantom, study, unscattered_name if unscattered else None)
    return simulation


def _check_petsird_package() -> None:
    remedy = f"pip install 'petsird=={_PETSIRD_RELEASE}.*' (the extra `petsird`)"
    try:
        version = metadata.version("petsird")
    except metadata.PackageNotFoundError:
        raise InputError(f"writing PETSIRD needs the format's own package, which is not installed: {remedy}") from None
    if not version.startswith(f"{_PETSIRD_RELEASE}."):
        raise InputError(f"writing PETSIRD needs petsird {_PETSIRD_RELEASE}, found {version}: {remedy}")


def _check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be {' or '.join(choices)}, found {value!r}")


def _check_counts(counts: float) -> None:
    if not 1e3 <= counts <= _MOST_COUNTS:
        raise InputError(f"counts must lie between 1000 and {_MOST_COUNTS:g}, found {counts:g}")


def _with_window(physics: Physics, energy_window: tuple[float, float] | None) -> Physics:
    return physics if energy_window is None else replace(physics, energy_window=energy_window)


def _check_folder(folder: Path, names: list[str], *, overwrite: bool) -> None:
    # A mouse.lst without the true activity beside it was measured, not simulated.
    earlier = names if any("truth" in name and (folder / name).is_file() for name in names) else []
    check_replaceable([folder / name for name in names], overwrite=overwrite, written_before=earlier)


def _write_study_files(folder: Path, name: str, study: dict[str, Any], unscattered_input: str | None) -> None:
    write_yaml(folder / f"{name}.yaml", study)
    if unscattered_input is not None:
        write_yaml(folder / f"{name}_unscattered.yaml", study | {"input": unscattered_input, "scatter": "none"})
