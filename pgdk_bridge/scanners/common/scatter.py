"""Whether scatter is estimated, and what that needs, checked before any count is read."""

from itertools import product
from pathlib import Path

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.grid import Grid
from ...corrections.mu_map import MuMap
from ...corrections.scatter.coincidences import ScatterInputs
from ...corrections.scatter.compton import EnergyWindow
from ...io.options import RawDataOptions
from ...io.stored.calibration import left_uncorrected
from .raw_data import RawData, Scanner

_MOST_VOXELS_ACROSS = 128
_AXIAL_MARGIN = 0.25  # of the field's width
_NEAR_THE_END = 0.05  # of the field's length


def wants_estimate(raw: RawData, mu_map: MuMap | None) -> bool:
    """Whether scatter is to be estimated: by default it is, if there is a mu map and nothing else corrects for it."""
    options = raw.options
    if isinstance(options.scatter, Path) and "Scatter" not in raw.corrections:
        raise InputError(f"{options.scatter}: scatter sinograms are read only for the Inveon; use --scatter estimate")
    if options.scatter is not None or "Scatter" in raw.corrections:
        return options.scatter == "estimate"
    if "Scatter" in left_uncorrected(options.calibration) and mu_map is not None:
        warn(
            f"{options.calibration}: the cylinder was not corrected for scatter, so this scan is not either, and its "
            "Bq/mL hold only for a body of the cylinder's size; run `pgdk calibrate` again, with the cylinder's mu map"
        )
        return False
    if mu_map is None and "Attenuation" in raw.corrections:
        instead = "a CT or a mu map as --attenuation, " if options.attenuation else ""
        warn(
            "scatter is not corrected, since there is no mu map to estimate it from; "
            f"give {instead}a sinogram as --scatter, or --scatter none"
        )
    return mu_map is not None


def scatter_inputs(path: Path, options: RawDataOptions, mu_map: MuMap | None, scanner: Scanner) -> ScatterInputs:
    """The mu map and the energy window for an estimate. The options overrule what the file at `path` states."""
    if mu_map is None:
        raise InputError(
            "--scatter estimate needs a mu map: give a CT or a mu map as --attenuation. "
            "Attenuation factors do not say where photons scatter"
        )
    low, high = options.energy_window or scanner.energy_window
    resolution = options.energy_resolution or scanner.energy_resolution
    with about(path):
        if not (low and high and resolution):
            facts = {"--energy-window LOW HIGH": low and high, "--energy-resolution SHARE": resolution}
            flags = " and ".join(flag for flag, is_known in facts.items() if not is_known)
            raise InputError(
                "the estimate of scatter needs the energy window and resolution, which it does not state in full; "
                f"give {flags}, or --scatter none"
            )
        energies = EnergyWindow(float(low), float(high), float(resolution))
    return ScatterInputs(*_in_and_beyond(mu_map, scanner.placed_field), energies)


def _in_and_beyond(mu_map: MuMap, field_of_view: Grid) -> tuple[np.ndarray, Grid]:
    """mu on a grid that reaches beyond both ends of the scanner. A map that is cut off there is continued."""
    field_mm = np.multiply(field_of_view.shape, field_of_view.voxel_size)
    margin = _AXIAL_MARGIN * field_mm[:2].max()
    shape = np.minimum(field_of_view.shape, _MOST_VOXELS_ACROSS)
    voxel_size = field_mm / shape
    n_beyond = int(np.ceil(margin / voxel_size[2]))
    grid = field_of_view.resized(shape=np.add(shape, [0, 0, 2 * n_beyond]), voxel_size=voxel_size)
    mu = mu_map.on_grid(grid)

    corners = np.array(list(product(*((0, n - 1) for n in mu_map.values.shape), [1])))
    planes = corners @ (np.linalg.inv(grid.affine) @ mu_map.affine)[2]
    # The outermost planes that the map fills. It is cut off if they lie near the scanner's ends, or beyond them.
    first = max(int(np.ceil(planes.min() - 1e-3)), 0)
    last = min(int(np.floor(planes.max() + 1e-3)), grid.shape[2] - 1)
    inside = n_beyond + _NEAR_THE_END * shape[2]
    if first <= min(inside, last):
        mu[..., :first] = mu[..., first, None]
    if last >= max(grid.shape[2] - 1 - inside, first):
        mu[..., last:] = mu[..., last, None]
    return mu, grid
