"""`pgdk calibrate`: the calibration factor from a scan of a uniform cylinder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.acquisition import Acquisition
from ..core.errors import InputError, warn
from ..core.files import about
from ..core.outputs import check_replaceable, locked
from ..io.images.series import files_among
from ..io.stored.calibration import write_calibration
from ..readers.registry import parse_options, reader_for
from .reconstruct import reconstruct

_SUBSETS = 8
_ITERATIONS = 5
# The blur of a scanner goes with its voxels, so each length is the larger of one in mm and one in voxels.
_SMOOTHING_MM = 1.5  # sigma, only to find the cylinder
_SMOOTHING_VOXELS = 1.5
_RIM_MM = 4.0  # left out, since the scanner's blur lowers it
_RIM_VOXELS = 4.0
_RIM_OF_RADIUS = 0.15  # the voxels' rule stops here, so that a coarse grid leaves the most of a thin cylinder
_FEWEST_VOXELS = 100
_MOST_UNEVENNESS = 0.1


@dataclass(frozen=True)
class Calibration:
    """What a scan of a cylinder gave."""

    factor: float  # Bq/mL per unit of the reconstructed image
    volume_ml: float  # over which the image was averaged
    unevenness: float  # the largest relative departure from that mean, among two radial halves and three axial thirds


def calibrate(path: Path, output: Path, *, activity: float, overwrite: bool, **options: Any) -> Calibration:
    """Find the factor that makes reconstructions Bq/mL, and save it as JSON with what it is valid for.

    `path` holds raw data of a uniform cylinder of `activity` Bq/mL at the time `decay_to`, by default the start of the
    scan. `options` are its reader's: the corrections that later scans will have.
    """
    if not 0 < activity < 1e15:
        raise InputError(f"activity must be positive (Bq/mL), found {activity:g}")
    with locked(output):
        check_replaceable([output], overwrite=overwrite, inputs=[path, *files_among(options.values())])
        return _calibrate(path, output, activity, options)


def _calibrate(path: Path, output: Path, activity: float, options: dict[str, Any]) -> Calibration:
    reader = reader_for(path)
    if not hasattr(reader, "load_for_calibration"):
        raise InputError(
            f"{path}: a calibration needs a scanner's own list mode or sinograms, and this file is neither"
        )
    scan, setup = reader.load_for_calibration(path, parse_options(reader, path, options))
    _check_corrections(path, scan.acquisition)
    whole_scan = scan.merged([np.arange(len(scan.frames))])
    subsets = min(_SUBSETS, whole_scan.most_subsets())
    image = reconstruct(whole_scan, method="osem", subsets=subsets, iterations=_ITERATIONS).image[..., 0]
    voxel_size = np.array(scan.grid.voxel_size)
    with about(path):
        inside = _interior(image, voxel_size)
    found = Calibration(
        factor=activity / float(image[inside].mean(dtype=np.float64)),
        volume_ml=float(inside.sum() * np.prod(voxel_size) / 1000),
        unevenness=_unevenness(image, inside),
    )
    if found.unevenness > _MOST_UNEVENNESS:
        warn(f"{path}: parts of the cylinder differ by {found.unevenness:.0%} from its mean; check the corrections")
    record = {
        "activity": activity,
        "volume_ml": found.volume_ml,
        "unevenness": found.unevenness,
        "corrections": dict(scan.acquisition.corrections),
    }
    write_calibration(output, found.factor, setup, record)
    return found


def _check_corrections(path: Path, acquisition: Acquisition) -> None:
    """A reader from another package need not state its corrections."""
    if acquisition.is_decay_corrected is False:
        raise InputError(f"{path}: a calibration needs the half-life, which the header lacks; give --half-life")


def _interior(image: np.ndarray, voxel_size: np.ndarray) -> np.ndarray:
    """The voxels of the cylinder that lie clear of its wall."""
    sigma_mm = max(_SMOOTHING_MM, _SMOOTHING_VOXELS * voxel_size.min())
    smooth = ndimage.gaussian_filter(image, sigma_mm / voxel_size)
    # Half of the activity lies in voxels above this value, so neither air nor a hot spot moves it much.
    ranked = np.sort(smooth, None).astype(np.float64)
    typical = ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 2)]
    cylinder = ndimage.binary_fill_holes(smooth > typical / 2)
    depth_mm = ndimage.distance_transform_edt(np.pad(cylinder, 1), voxel_size)[1:-1, 1:-1, 1:-1]
    rim_mm = max(_RIM_MM, min(_RIM_VOXELS * voxel_size.min(), _RIM_OF_RADIUS * depth_mm.max()))
    inside = depth_mm > rim_mm + voxel_size.min() / 2
    if inside.sum() < _FEWEST_VOXELS:
        raise InputError(
            f"found no uniform object that is much wider than {2 * rim_mm:.2g} mm; is this a filled cylinder?"
        )
    return inside


def _unevenness(image: np.ndarray, inside: np.ndarray) -> float:
    x, y, z = np.nonzero(inside)
    values = image[inside]
    radius = np.hypot(x - x.mean(), y - y.mean())
    radial_halves = np.array_split(values[np.argsort(radius)], 2)
    axial_thirds = np.array_split(values[np.argsort(z)], 3)
    return float(max(abs(part.mean() / values.mean() - 1) for part in radial_halves + axial_thirds))
