"""The whole job, from a scan to a result."""

from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..core.acquisition import Acquisition
from ..core.errors import InputError, noting_warnings
from ..core.files import PathName
from ..core.forks import check_not_forked
from ..core.options import check_names
from ..core.threads import limited_threads
from ..corrections.mu_alignment import warn_if_off_the_body
from ..recon.execution.checkpoint import Checkpoint
from ..recon.execution.device import place_scan
from ..recon.execution.executors import workers_for
from ..recon.execution.memory import Budget
from ..recon.execution.resources import Resources
from ..recon.recipe import Recipe, choose_recipe
from ..recon.run import run_recipe
from ..recon.settings import usual_psf
from ..scans.scan import Scan
from .forecast import forecast_reconstruction
from .inputs import with_inputs_read
from .provenance import input_hashes
from .result import Result
from .study_file import reconstruct_option_sets
from .uncertainty import UncertaintyOptions, measure_uncertainty


def reconstruct(
    scan: Scan,
    *,
    method: str | None = "itepgdk",
    preset: str | None = None,
    psf: float | None = None,
    subsets: int | None = None,
    iterations: int | str | None = None,
    seed: int | None = 0,
    checkpoint: PathName | None = None,
    executor: Any = None,
    **options: Any,
) -> Result:
    """Reconstruct every frame of a dynamic scan. A setting that is None is chosen for the data.

    Parameters
    ----------
    scan
        A `SinogramScan`, a `ListModeScan`, or raw data from `load`.
    method
        "itepgdk", "pgdk", "kernel", "deepkernel", "osem", or a method that another package installs.
    preset
        "paper" takes the settings that are left out from the itePGDK paper.
    psf
        The FWHM of the scanner's blur in mm, to model it; 0 is none. The default follows `scan.resolution`, which a
        scanner's reader gives. Where that is None, or with the paper's preset, it is 0.
    subsets
        The number of ordered subsets: by default up to 10 in 2D, and in 3D 16, or 64 for list mode. Frames with few
        counts get fewer.
    iterations
        Passes through the data, or "auto", the default, which chooses the updates of each frame from its counts.
    seed
        The seed of every random choice.
    checkpoint
        A folder for finished stages and frames. A call with the same scan and settings goes on from there.
    executor
        A Dask `Client` or a `concurrent.futures` executor, whose workers reconstruct the frames.
    **options
        Any other flag of `pgdk reconstruct` that is not about the input or the output. These are `kernel` (a `Kernel`
        or its file, to use instead of building one); the method's own, which `itepgd_kernel` describes, with
        `temporal` (whether to filter in space and time after EM), `follow_voxel_size`,
        `reference_updates` and `composites`; and `threads`, `memory` (such as "8GB"), `device` ("auto", "cpu", "cuda"
        or "cuda:N") and `scheduler` (a Dask address).
        `accelerate` converges in fewer passes; it is the default in 3D, unless subsets or iterations are given.
        `guide` is an MR or CT image: a file, a loaded image, or an array on the scan's grid. `guide_transform` moves it
        onto the PET: x, y, z in mm and optionally three angles in degrees, or a rigid matrix of shape (4, 4).
        An offset that is found is applied too; `guide_registered` uses the guide in full where it lies.
        Rigid motion between frames is found and corrected. `motion` may be "none", "estimate" (which gives poses for a
        still subject too), a file of poses, or an array like `Result.motion`. `motion_reference` is the frame whose
        pose the image has.
        `replicates=N` repeats the whole job on N resampled scans, for `Result.replicates`. `hold_out=SHARE` repeats it
        without that share of the counts, and records how well they are predicted; with replicates it defaults to 0.2.

    Returns
    -------
    Result
        Its `image` is activity, of shape (*image_shape, n_frames), in the array library of the scan's counts. It is
        NaN where motion took a voxel out of a frame's view.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"reconstruct takes a SinogramScan, a ListModeScan or load(path), found {type(scan).__name__}")
    check_not_forked()
    options |= {
        "method": method,
        "preset": preset,
        "psf": psf,
        "subsets": subsets,
        "iterations": iterations,
        "seed": seed,
    }
    check_names(options, {name: None for option_set in reconstruct_option_sets() for name in option_set.model_fields})
    resources = Resources.pick(options)
    wanted = UncertaintyOptions.pick(options)
    budget = Budget(resources.memory_bytes)
    kept = Checkpoint(Path(checkpoint) if checkpoint else None)
    with noting_warnings() as noted, limited_threads(resources.threads):
        asked_for = choose_recipe(scan, options)
        raw_data, load_options = scan.source or (None, {})
        recipe = with_inputs_read(asked_for, len(scan.frames), load_options)
        wanted.check(scan, recipe)
        hashes = input_hashes({"input": raw_data} | load_options | _file_names(asked_for))
        has_workers = executor is not None or resources.scheduler is not None
        kernel_memory = recipe.options.kernel_memory()
        placed = place_scan(scan, resources.device, budget, kernel=kernel_memory, has_workers=has_workers)
        with workers_for(resources.scheduler, executor) as workers:
            forecast = partial(forecast_reconstruction, recipe=recipe, wanted=wanted)
            made = run_recipe(
                placed.scan, recipe, budget=budget, checkpoint=kept, workers=workers, before_work=forecast
            )
            replicates = measure_uncertainty(
                placed.scan, recipe, made, wanted, budget=budget, checkpoint=kept, workers=workers
            )
        _check_mu_map(scan, np.nan_to_num(made.noisy))
    scatter_record = {} if scan.scatter is None else scan.scatter.record(scan.frames)
    of_run = {
        "resolution_model": _resolution_model(recipe.conditions.psf, scan),
        "device": placed.record,
        "warnings": [*scan.warnings, *noted],
    }
    settings = _repeatable(recipe, asked_for) | wanted.as_settings() | {"device": placed.setting}
    return Result(
        image=scan.place.put(made.image),
        osem=scan.place.put(made.noisy),
        kernel=made.kernel,
        frames=scan.frames,
        grid=scan.grid,
        provider=scan.provider,
        projection=placed.scan.projection,
        settings=settings,
        record=made.record | scatter_record | of_run,
        sidecar=_sidecar(scan, recipe) | made.sidecar(recipe),
        agreement=made.agreement,
        movement=made.movement,
        source=scan.source,
        replicates=replicates,
        sha256=hashes,
        guide=made.guide,
    )


def _resolution_model(psf: float, scan: Scan) -> str:
    if psf:
        whose = f"from the scanner's resolution of {scan.resolution} mm" if psf == usual_psf(scan) else "as given"
        return f"The resolution model is a Gaussian of {psf:g} mm FWHM, {whose}"
    advice = "" if scan.resolution else ". Unless the projector has one, give the scanner's FWHM as psf"
    return f"There is no resolution model{advice}"


def _check_mu_map(scan: Scan, osem: np.ndarray) -> None:
    if scan.mu_map is not None and scan.grid is not None:
        activity = np.nan_to_num(osem) @ scan.exposure.astype(np.float32)
        warn_if_off_the_body(scan.mu_map, activity, scan.sensitivity, scan.grid, scan.resolution)


def _repeatable(recipe: Recipe, asked_for: Recipe) -> dict[str, Any]:
    """The keywords that repeat the run. A guide that is no file is kept as it lies on the grid, and needs no moving."""
    settings = recipe.as_dict() | _file_names(asked_for)
    if isinstance(settings.get("guide"), np.ndarray):
        settings.pop("guide_transform", None)
    return settings


def _file_names(recipe: Recipe) -> dict[str, Any]:
    """What came from a file is recorded by its name."""
    given = {"mask": recipe.mask, "kernel": recipe.given_kernel, "motion": recipe.settings.motion}
    given |= {"guide": recipe.guide, "guide_transform": recipe.guide_transform}
    return {name: value for name, value in given.items() if isinstance(value, str | PathLike)}


def _sidecar(scan: Scan, recipe: Recipe) -> dict[str, Any]:
    done = Acquisition(unit=scan.units or "arbitrary", recon_method=recipe.method.TITLE)
    numeric = {name: value for name, value in recipe.as_dict().items() if type(value) in (int, float)}
    return {
        **scan.sidecar,
        **done.to_bids(),
        **({} if scan.scatter is None else scan.scatter.sidecar(scan.frames)),
        "ReconMethodParameterLabels": list(numeric),
        "ReconMethodParameterValues": list(numeric.values()),
        "ReconMethodParameterUnits": ["mm" if name == "psf" else "none" for name in numeric],
        "ReconFilterType": "none",
    }
