"""How far a fit can be trusted: its spread over a result's replicates, and the same fit of the OSEM image."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError, muted_warnings, warn
from ..core.progress import listening, start_task
from ..io.image import read_volume
from ..kinetics.common import Maps
from .data import FitData
from .fit import Fit
from .input_function import FitInput

_KERNEL_METHOD = re.compile(r"pgd|kernel|\bh?kem\b|hypr|denois", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class FitUncertainty:
    """What is known of a fit's error, beyond its residuals.

    Attributes
    ----------
    n_replicates : int
        The number of replicates that were fitted, or 0.
    voxel_sd, region_sd : dict of str to ndarray
        Each parameter's standard deviation over the replicates, for the fitted voxels and for the regions.
    osem : dict of str to ndarray
        Each parameter in each region of the OSEM image. Empty if there is none to compare with.
    osem_settings : mapping
        What the model chose or estimated for that.
    sd_note : str or None
        What the standard deviations mean, if there are any.
    se_note : str or None
        Why the model's standard errors do not hold for this image, if they do not.
    """

    n_replicates: int = 0
    voxel_sd: Maps = field(default_factory=dict)
    region_sd: Maps = field(default_factory=dict)
    osem: Maps = field(default_factory=dict)
    osem_settings: Mapping[str, Any] = field(default_factory=dict)
    sd_note: str | None = None
    se_note: str | None = None


def assess(fit: Fit) -> FitUncertainty:
    """Repeat the fit on the replicates and on the OSEM image that lie beside a result's image."""
    parameters = [name for name in fit.region_maps if name in fit.maps and not name.endswith("_se")]
    found = _spread(fit, parameters)
    if not _shares_noise(fit.data):
        return found

    folder = fit.data.result_folder
    if folder is not None and (osem_path := folder / "osem.nii.gz").is_file():
        try:
            with muted_warnings():
                osem = _of_other_image(fit, osem_path)
                maps = osem.region_maps
            found = replace(found, osem={name: maps[name] for name in parameters}, osem_settings=osem.prepared.settings)
        except InputError as error:
            warn(f"{osem_path}: cannot be fitted for comparison: {error}")
    errors = [name for name in fit.region_maps if name.endswith("_se") and name != "fit_se"]
    return replace(found, se_note=_se_note(errors, found)) if errors else found


def _of_other_image(fit: Fit, path: Path) -> Fit:
    """The same voxels in another image of the scan. An input from a region, and shared parameters, are found anew."""
    image = fit.data.image
    assert image is not None
    values, affine = read_volume(path)
    if values.shape != image.data.shape or not np.allclose(affine, image.affine, atol=1e-3):
        raise InputError("its grid or its frames are not those of pet.nii.gz")
    if image.stored_order is not None:
        values = values[..., image.stored_order]
    data = replace(fit.data, curves=fit.data.as_fitted(values.reshape(-1, values.shape[-1])))
    return replace(fit, data=data, input=fit.input.taken_from(data))


def _shares_noise(data: FitData) -> bool:
    """Whether a kernel made the image, so that its frames no longer have independent noise."""
    if data.acquisition.denoising is not None or _KERNEL_METHOD.search(data.acquisition.recon_method or ""):
        return True
    folder = data.result_folder  # another package's method may have any name
    return folder is not None and (folder / "run.yaml").is_file() and (folder / "kernel.npz").is_file()


def _se_note(errors: list[str], found: FitUncertainty) -> str:
    note = (
        f"The standard error from the residuals ({', '.join(errors)}) is not the error of the result. A kernel "
        "reconstruction or denoising smooths the curves, so it can be several times too small."
    )
    if found.n_replicates:
        return f"{note} Use the standard deviation over the replicates (_sd)."
    return f"{note} For true error bars, run pgdk reconstruct with --replicates N and fit its result folder."


def _replicate_files(data: FitData) -> list[Path]:
    stated = data.image and data.image.sidecar.get("Replicates")
    if not isinstance(stated, int) or stated < 1 or data.acquisition.denoising is not None:
        return []
    if data.result_folder is None:
        warn(f"{data.source.path}: was made with replicates, but only pet.nii.gz in its result folder leads to them")
        return []
    folder = data.result_folder / "replicates"
    numbered = {file: re.fullmatch(r"replicate-(\d+)\.nii\.gz", file.name) for file in sorted(folder.glob("*"))}
    files = [file for file, name in numbered.items() if name and int(name[1]) < stated]
    if len(files) < stated:
        warn(f"{folder}: holds {len(files)} of the {stated} replicates that pet.json announces")
    return files


def _spread(fit: Fit, parameters: list[str]) -> FitUncertainty:
    """Fit one replicate at a time, so that memory does not grow with their number."""
    files = _replicate_files(fit.data)
    if not files:
        return FitUncertainty()
    voxels = {name: _RunningSpread(len(fit.rows)) for name in parameters}
    regions = {name: _RunningSpread(len(fit.regions)) for name in parameters}
    n_fitted = 0
    advance = start_task("Fitting replicates", len(files))
    for file in files:
        try:
            with muted_warnings(), listening(None):
                replicate = _of_other_image(fit, file)
                voxel_maps, region_maps = replicate.voxel_maps, replicate.region_maps
        except InputError as error:
            warn(f"{file}: is left out of the standard deviation: {str(error).removeprefix(f'{file}: ')}")
        else:
            for name in parameters:
                voxels[name].add(voxel_maps[name])
                regions[name].add(region_maps[name])
            n_fitted += 1
        advance(1)
    if n_fitted < 2:
        warn(f"a standard deviation needs two or more replicates, found {n_fitted}")
        return FitUncertainty()
    return FitUncertainty(
        n_replicates=n_fitted,
        voxel_sd={name: spread.standard_deviation() for name, spread in voxels.items()},
        region_sd={name: spread.standard_deviation() for name, spread in regions.items()},
        sd_note=_sd_note(n_fitted, fit.input),
    )


def _sd_note(n_replicates: int, fit_input: FitInput) -> str:
    note = (
        f"The standard deviation (_sd) is over {n_replicates} replicates, and is itself uncertain by "
        f"{(2 * (n_replicates - 1)) ** -0.5:.0%}. It is the spread of repeating the scan, not its bias."
    )
    if fit_input.rows.size:
        return f"{note} The input was taken anew from each replicate."
    if fit_input.curve is not None:
        return f"{note} The input comes from a file, so its error is left out."
    return note


class _RunningSpread:
    """Welford's standard deviation of each of `size` values, over the additions in which it is finite."""

    def __init__(self, size: int) -> None:
        self._count = np.zeros(size, np.int32)
        self._mean = np.zeros(size)
        self._squares = np.zeros(size)

    def add(self, values: np.ndarray) -> None:
        is_finite = np.isfinite(values)
        values = np.where(is_finite, values, self._mean)
        self._count += is_finite
        deviation = values - self._mean
        self._mean += deviation / np.maximum(self._count, 1)
        self._squares += deviation * (values - self._mean)

    def standard_deviation(self) -> np.ndarray:
        variance = self._squares / np.maximum(self._count - 1, 1)
        return np.where(self._count > 1, np.sqrt(variance), np.nan).astype(np.float32)
