"""What the option `scatter="estimate"` needs, checked before any count is read."""

from itertools import product
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.files import about
from ...core.grid import Grid
from ...corrections.mu_map import MuMap
from ...corrections.scatter.coincidences import ScatterInputs
from ...corrections.scatter.compton import EnergyWindow
from ...io.options import RawDataOptions

_MOST_VOXELS_ACROSS = 128
_AXIAL_MARGIN = 0.25  # of the field's width
_NEAR_THE_END = 0.05  # of the field's length


def scatter_inputs(
    path: Path,
    options: RawDataOptions,
    mu_map: MuMap | None,
    field_of_view: Grid,
    *,
    window: tuple[float | None, float | None],
    resolution: float | None,
) -> ScatterInputs | None:
    """The mu map and the energy window for an estimate of scatter, or None if the options ask for no estimate.

    `window` holds the file's thresholds in keV, and `resolution` the FWHM at 511 keV as a fraction of that. Either is 0
    or None where it is not known, and the options overrule both. `field_of_view` has its affine in the patient.
    """
    if options.scatter != "estimate":
        if options.energy_window or options.energy_resolution:
            raise InputError("energy_window and energy_resolution serve only --scatter estimate, and drop no event")
        return None
    if mu_map is None:
        raise InputError(
            "--scatter estimate needs a mu map: give a CT or a mu map as --attenuation. "
            "Attenuation factors do not say where photons scatter"
        )
    low, high = options.energy_window or window
    resolution = options.energy_resolution or resolution
    with about(path):
        if not (low and high):
            raise InputError(
                "it states no energy window, which --scatter estimate needs; give --energy-window LOW HIGH"
            )
        if not resolution:
            raise InputError("it states no energy resolution, which --scatter estimate needs; give --energy-resolution")
        energies = EnergyWindow(float(low), float(high), float(resolution))
    return ScatterInputs(*_in_and_beyond(mu_map, field_of_view), energies)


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
