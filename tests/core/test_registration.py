"""The Gauss-Newton solver, against plain least squares and against images that are known in any pose."""

import numpy as np
import pytest

from pgdk_bridge.core.registration import Blocks, BodyGrid, IntensityModel, register
from pgdk_bridge.core.rigid import mean_distance, rigid_matrix

SHAPE = (26, 28, 24)
SPACING = np.array([[2, 0.2, 0], [0, 1.8, 0], [0, 0, 2.2]])
CENTRE = (np.array(SHAPE) - 1) / 2
POSITIONS = (np.moveaxis(np.indices(SHAPE), 0, -1) - CENTRE) @ SPACING.T
INSIDE = np.linalg.norm(POSITIONS, axis=-1) < 17


def waves(pose):
    """The image of a body in this pose."""
    at_rest = (POSITIONS - pose[:3, 3]) @ pose[:3, :3]
    return np.sin(at_rest @ np.random.default_rng(0).normal(0, 0.1, (3, 8)) + np.arange(8)).sum(-1)


def problem(free_axes=(0, 1, 2)):
    grid = BodyGrid(SPACING, CENTRE, INSIDE, free_axes)
    voxels = np.argwhere(INSIDE)
    blocks = Blocks(grid, voxels, voxels // 15)
    basis = np.stack([blocks.values(waves(np.eye(4))), blocks.is_used], 1)
    return grid, blocks, basis, IntensityModel(basis, np.full((len(basis), 1), 1e-9))


def test_the_jacobian_is_the_change_of_the_image_with_each_parameter():
    grid, blocks, _, _ = problem()
    jacobian = blocks.jacobian(waves(np.eye(4)))
    for k, step in enumerate(1e-3 * np.eye(6)):
        change = blocks.values(waves(grid.pose(-step)) - waves(grid.pose(step))) / 2e-3
        np.testing.assert_allclose(jacobian[:, k], change, atol=0.03 * np.abs(change).max())


def test_a_step_is_that_of_weighted_least_squares_on_the_pose_and_all_coefficients():
    _, blocks, basis, model = problem()
    values = blocks.values(np.random.default_rng(0).normal(size=SHAPE))
    jacobian = blocks.jacobian(waves(np.eye(4)))
    weights = np.arange(1.0, len(values) + 1)
    own_columns = np.einsum("bc,bfv->bvcf", np.eye(len(values)), basis).reshape(*values.shape, -1)
    design = np.concatenate([jacobian.swapaxes(1, 2), own_columns], -1) * np.sqrt(weights)[:, None, None]
    target = -values * np.sqrt(weights)[:, None]
    expected = np.linalg.lstsq(design.reshape(values.size, -1), target.ravel(), rcond=None)[0][:6]
    np.testing.assert_allclose(model.equations(values, jacobian).weighted(weights).steps.sum(0), expected, rtol=1e-3)


@pytest.mark.parametrize(("free_axes", "true"), [((0, 1, 2), [3, -2, 1, 4, -3, 5]), ((0, 2), [3, 0, -2, 0, 6, 0])])
def test_a_pose_is_found_in_spite_of_a_gain_and_an_offset(free_axes, true):
    grid, blocks, _, model = problem(free_axes)
    true = rigid_matrix(np.array(true))
    image, jacobian = 3 * waves(true) + 5, blocks.jacobian(waves(np.eye(4)))

    def equations(pose):
        values = blocks.values(grid.moved_back(image, pose))
        return model.equations(values, model.coefficients(values)[:, :1, None] * jacobian)

    found, last_step = register(grid, equations, np.eye(4), longest_step=2, tolerance=0.01)
    assert last_step < 0.01 and mean_distance(found, true, POSITIONS[INSIDE]) < 0.1  # a twentieth of a voxel
    first, _ = register(grid, equations, np.eye(4), longest_step=0.5, tolerance=0.01, most_steps=1)
    assert np.linalg.norm(grid.step_between(np.eye(4), first)) == pytest.approx(0.5, rel=0.01)
