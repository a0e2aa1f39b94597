"""The test of a mu map's place, on blurred and noisy images of bodies whose place is known."""

import re

import numpy as np
import pytest
from scipy import ndimage

from pgdk_bridge import Grid, InputWarning
from pgdk_bridge.core.grid import voxel_centres
from pgdk_bridge.core.rigid import mean_distance, rigid_matrix
from pgdk_bridge.corrections.mu_alignment import warn_if_off_the_body
from pgdk_bridge.corrections.mu_map import MuMap

GRID = Grid((64, 64, 72), 1.25)
FWHM = 2.5
X, Y, Z = np.ix_(*(voxel_centres(GRID, axis) for axis in range(3)))


def ellipsoid(centre, radii):
    return sum(((axis - at) / radius) ** 2 for axis, at, radius in zip((X, Y, Z), centre, radii, strict=True)) < 1


BODY = ellipsoid((0, 0, 0), (24, 19, 38))
LUNG = ellipsoid((-9, 0, 12), (9, 10, 13))
HALF_PIPE = (np.abs(np.hypot(X, Y - 7) - 28) < 1.5) & (Y < -5) & (Z < 99)
TUBE = (np.abs(np.hypot(X, Y) - 31) < 1) & (Z < 99)
ARM = ellipsoid((27, 0, 0), (6, 6, 25))
CATHETER = (np.hypot(X - 10, Y - 21) < 1.3) & (Z < 0)
# The activity, and the mu map in units of water.
BODIES = {
    "even": (BODY, BODY),
    "on a bed": (BODY, BODY | HALF_PIPE),
    "in a tube": (BODY, BODY | TUBE),
    "with a lung": (BODY - 0.8 * LUNG, BODY - 0.75 * LUNG),
    "with a cold side": (BODY & (X > -8), BODY),
    "filled at one end": (BODY & (Z > 0), BODY),
    "with a hot bladder at the skin": (BODY + 40 * ellipsoid((0, 12, -14), (5, 5, 5)), BODY),
    "with a catheter": (BODY + 10 * CATHETER, BODY),
}
ONLY_IN_PLACE = {
    "with one hot organ": (ellipsoid((17, 0, 0), (7, 7, 7)), BODY),
    "with an arm that the map lacks": (BODY | ARM, BODY),
    "in a cold shell": (ellipsoid((4, 0, 0), (17, 14, 30)), BODY),
}


def check(activity, mu, move=(0, 0, 0), planes=slice(None)):
    blurred = ndimage.gaussian_filter(np.float32(activity), FWHM / 2.355 / 1.25)
    blurred += 0.1 * ndimage.gaussian_filter(blurred, 10)  # the haze of scatter
    counts = np.random.default_rng(0).poisson(blurred * 5e5 / blurred.sum())
    transform = rigid_matrix(np.array(move))
    first_plane = rigid_matrix(np.array([0, 0, planes.start or 0]))
    mu_map = MuMap(np.float32(0.0096 * mu[..., planes]), transform @ GRID.affine @ first_plane, transform=transform)
    warn_if_off_the_body(mu_map, np.float32(counts), np.ones(GRID.shape, np.float32), GRID, FWHM)


@pytest.mark.parametrize("name", BODIES | ONLY_IN_PLACE)
def test_a_map_in_place_draws_no_warning(name):
    check(*(BODIES | ONLY_IN_PLACE)[name])


def test_a_map_that_is_cut_off_is_in_place():
    check(BODY, BODY, planes=slice(12, None))


@pytest.mark.parametrize("name", BODIES)
def test_a_map_that_is_3_mm_off_is_noticed(name):
    with pytest.warns(InputWarning, match="off the body by [23] mm"):
        check(*BODIES[name], move=(-3, 0, 0))


@pytest.mark.parametrize("move", [(0, 4, 0), (0, 0, -6), (5, -5, 3), (0, 0, 0, 14, 0, 0)])
def test_the_transform_in_the_warning_puts_the_map_back(move):
    with pytest.warns(InputWarning, match="off the body") as caught:
        check(BODY, BODY, move)
    advised = np.array(re.search("transform=(.*)", str(caught[0].message))[1].split(","), float)
    voxels = np.argwhere(BODY)[::50] * GRID.voxel_size + GRID.origin
    assert mean_distance(rigid_matrix(advised), np.eye(4), voxels) < 1.5
    check(BODY, BODY, advised)
