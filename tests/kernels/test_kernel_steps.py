"""Each compiled step of the builders against a plain or an independent answer."""

import numpy as np
import pytest
import twins
from scipy.optimize import minimize

from pgdk_bridge.compiled.gaussian_weights import gaussian_weights
from pgdk_bridge.compiled.merge import merge_rounds, mostly_small
from pgdk_bridge.compiled.planes import empty_planes, fill_planes
from pgdk_bridge.compiled.runs import worst_runs
from pgdk_bridge.compiled.simplex import fit_weights
from pgdk_bridge.compiled.wiener import shrink
from pgdk_bridge.kernels.groups import least_correlated_groups
from pgdk_bridge.kernels.neighbours import nearest_neighbours
from pgdk_bridge.kernels.references import later_reference, limit_own_weight
from pgdk_bridge.kernels.region import Region
from pgdk_bridge.kernels.residuals import runs_of_frames

SEARCHES = {
    "2D": ((21, 37), 7, 12),
    "3D": ((7, 9, 20), 5, 30),
    "more than one vector wide": ((5, 6, 40), 21, 25),
    "many times the neighbours": ((9, 10, 24), 9, 20),
    "the whole image": ((13, 19), 0, 40),
    "fewer voxels than neighbours": ((9, 9), 5, 100),
    "windows of their own": ((12, 11, 18), (3, 7, 11), 20),
}


@pytest.mark.parametrize("groups", [[range(7)], [[0, 1, 2], [3, 4, 5], [6, 0, 1]]], ids=["one group", "votes"])
@pytest.mark.parametrize("search", SEARCHES)
def test_neighbours_equal_brute_force(search, groups):
    (shape, sides, n), rng, groups = SEARCHES[search], np.random.default_rng(0), np.array(groups)
    region = Region(rng.random(shape) < 0.6, int(np.max(sides)))
    features, sides = rng.random((region.size, 7), np.float32), rng.choice(np.atleast_1d(sides), len(region.rows))
    chosen = nearest_neighbours(region, features, groups, sides, n)
    for voxel, side, row in zip(region.rows, sides, chosen, strict=True):
        window, votes = twins.votes(features.astype(float), region.shape, voxel, side, groups, n)
        taken = np.isin(window, row)
        assert voxel in row and taken.sum() == (row >= 0).sum() == min(n, len(window))
        assert taken.all() or votes[taken].min() >= votes[~taken].max()


def test_ties_go_to_the_nearer_voxel_and_favour_no_direction():
    region = Region(np.pad(np.ones((40, 40), bool), 5), 11)
    chosen = nearest_neighbours(region, np.ones((region.size, 3), np.float32), np.arange(3)[None], 11, 11)
    offsets = np.stack(np.divmod(chosen, 50)) - np.stack(np.divmod(region.rows, 50))[..., None]
    assert (np.sort((offsets**2).sum(0), 1) == [0, 1, 1, 1, 1, 2, 2, 2, 2, 4, 4]).all()
    assert np.abs(offsets.mean((1, 2))).max() < 0.015  # always the same two of the four would give 0.18


def test_of_an_empty_background_the_nearest_voxels_fill_a_row():
    inside = np.zeros((15, 15, 15), bool)
    inside[6:9, 6:9, 6:9] = True
    region, centre = Region(inside, 15), 7 * 225 + 7 * 15 + 7
    features = np.float32(inside.reshape(-1, 1) * np.random.default_rng(0).uniform(1, 1.2, (inside.size, 4)))
    row = nearest_neighbours(region, features, np.arange(4)[None], 15, 57)[region.rows == centre][0]
    assert set(row) == set(np.flatnonzero(((np.indices(inside.shape) - 7) ** 2).sum(0) <= 5))


def test_a_voxel_of_an_empty_background_gets_the_nearest_empty_voxels():
    region = Region(np.pad(np.ones((1, 1, 9), bool), 7), 15)
    offsets = np.indices(region.shape).reshape(3, -1).T - 7
    features = np.float32(offsets[:, :1] > 0) * np.ones(4, np.float32)
    row = nearest_neighbours(region, features, np.array([[0, 1], [2, 3]]), 15, 39)[0]
    assert set(row) == set(np.flatnonzero(((offsets**2).sum(1) <= 5) & (offsets[:, 0] <= 0)))


def problem(n_rows, n, n_frames, spread=0.3):
    rng = np.random.default_rng(n_frames)
    noisy = rng.gamma(4, 0.25, (300, n_frames)).astype(np.float32)
    neighbours = np.array([rng.choice(300, n, replace=False) for _ in range(n_rows)], np.int32)
    return np.arange(n_rows, dtype=np.int32), neighbours, 1 + spread * (noisy - 1), noisy


def fitted(rows, neighbours, reference, noisy, groups):
    weights = np.full(neighbours.shape, np.nan, np.float32)
    fit_weights(rows, neighbours, reference, noisy, np.array(groups), weights)
    return weights


@pytest.mark.parametrize("groups", [[[0, 1, 2]], [[0, 2, 4, 6], [1, 3, 5, 0]], [range(6)], [range(19)]], ids=str)
def test_the_solver_equals_its_twin(groups):
    rows, neighbours, reference, noisy = problem(41, 50, np.max(groups) + 1)
    expected = twins.fit_weights(rows, neighbours, reference.astype(float), noisy.astype(float), np.array(groups))
    apart = np.abs(fitted(rows, neighbours, reference, noisy, groups) - expected).sum(1)
    assert np.median(apart) < 1e-4 and apart.max() < 0.02  # rounding may move the last step of a row


@pytest.mark.parametrize(("spread", "share"), [(0.3, 1e-3), (1.0, 0.05)], ids=["inside the hull", "often outside it"])
def test_the_solver_reaches_an_independent_optimisers_objective(spread, share):
    """Equation 6 is no exact projection, so the gap is measured as a share of what there was to gain."""
    rows, neighbours, reference, noisy = problem(30, 40, 4, spread)
    weights, gaps = fitted(rows, neighbours, reference, noisy, [range(4)]), []
    for row in rows:
        A, b, uniform = noisy[neighbours[row]].T.astype(float), reference[row], np.full(40, 1 / 40)

        def misfit(w, A=A, b=b):
            return np.sum((A @ w - b) ** 2)

        on_plane = {"type": "eq", "fun": lambda w: w.sum() - 1}
        best = minimize(misfit, uniform, method="SLSQP", bounds=[(0, 1)] * 40, constraints=on_plane, tol=1e-12)
        gaps.append((misfit(weights[row]) - best.fun) / (misfit(uniform) - best.fun))
    assert min(gaps) > -1e-4 and np.mean(gaps) < share


def test_a_row_depends_neither_on_its_padding_nor_on_other_rows():
    rows, neighbours, reference, noisy = problem(20, 30, 4)
    alone = fitted(rows[5:6], neighbours[5:6, :12].copy(), reference, noisy, [range(4)])
    neighbours[5, 12:] = -1
    together = fitted(rows, neighbours, reference, noisy, [range(4)])
    np.testing.assert_array_equal(together[5], np.pad(alone[0], (0, 18)))


def test_long_fits_beside_short_ones_keep_their_own_results():
    """Rows outside their neighbours' hull take many times the steps, so fits end out of their order."""
    rows, neighbours, reference, noisy = problem(150, 21, 9)
    reference[::3] = 2 * noisy[::3]
    neighbours[1::4, 5:9] = -1
    groups = [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
    together = fitted(rows, neighbours, reference, noisy, groups)
    for row in rows:
        alone = fitted(rows[row : row + 1], neighbours[row : row + 1], reference, noisy, groups)
        np.testing.assert_array_equal(together[row], alone[0])
    assert not together[neighbours < 0].any()


def test_merging_equals_its_twin():
    rng = np.random.default_rng(0)
    neighbours = rng.permuted(np.tile(np.arange(25, dtype=np.int32), (4, 70, 1)), axis=2)[..., :10].copy()
    neighbours[:, ::7, 2:] = -1
    weights = rng.random(neighbours.shape, np.float32) * (neighbours >= 0)
    merged, means = np.empty_like(neighbours[0]), np.empty_like(weights[0])
    merge_rounds(neighbours, weights, 25, merged, means)
    for row in range(70):
        found = {voxel: mean for voxel, mean in zip(merged[row].tolist(), means[row], strict=True) if voxel >= 0}
        assert found == pytest.approx(twins.merge_row(neighbours[:, row], weights[:, row]), rel=1e-5)
    assert not means[merged < 0].any()


def test_the_worst_runs_equal_their_twin():
    rng = np.random.default_rng(0)
    activity = rng.gamma(1, 1, (5000, 7)).astype(np.float32)
    arguments = (activity * np.float32(rng.normal(size=activity.shape)), activity + 0.2, activity + 0.5)
    arguments += (runs_of_frames(7), 2, 0.5)
    np.testing.assert_allclose(worst_runs(*arguments), twins.worst_runs(*arguments), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("rank", [1, 3, 8])
def test_the_shrinkage_equals_its_twin(rank):
    rng = np.random.default_rng(0)
    signal, noise = (each @ each.swapaxes(1, 2) for each in (rng.normal(size=(5000, rank, n)) for n in (2, 30)))
    values = rng.normal(size=(5000, rank)).astype(np.float32)
    expected = twins.shrunk(10 * signal, noise, values)
    shrink(*(np.float32(each[:, *np.tril_indices(rank)]).copy() for each in (10 * signal, noise)), values)
    np.testing.assert_allclose(values, expected, atol=1e-3)


def test_a_window_grows_where_most_weights_are_small():
    weights = np.float32([[1, 0.04, 0.04, 0.04, 0.5], [1, 0.04, 0.04, 0.06, 0.5], [1, 0.9, 0, 0, 0]])
    neighbours = np.int32([range(5), range(5), [0, 1, -1, -1, -1]])
    assert mostly_small(neighbours, weights).tolist() == [True, False, False]
    assert twins.mostly_small(neighbours, weights).tolist() == [True, False, False]


def test_gaussian_weights_equal_their_twin():
    rows, neighbours, _, features = problem(20, 30, 4)
    neighbours[::3, 25:] = -1
    expected = twins.gaussian_weights(rows, neighbours, features.astype(float), 0.7, 0.6)
    assert 0.2 < np.mean(expected > 0) < 0.8
    np.testing.assert_allclose(gaussian_weights(rows, neighbours, features, 0.7, 0.6), expected, rtol=1e-5)


def test_the_planes_are_the_transpose():
    features = np.random.default_rng(0).normal(size=(40_000, 3)).astype(np.float32)
    planes = empty_planes(4, len(features))
    fill_planes(features, planes)
    np.testing.assert_allclose(planes[:3, : len(features)], features.T, rtol=1e-6)
    assert not planes[3].any() and not planes[:, len(features) :].any()


@pytest.mark.parametrize("n_frames", [3, 8, 10])
def test_groups_cover_the_frames_and_part_those_that_are_alike(n_frames):
    rng = np.random.default_rng(0)
    features = rng.random((500, 4))[:, np.arange(n_frames) % 4] + 0.01 * rng.random((500, n_frames))
    partitions = least_correlated_groups(features, 4, 5, rng)
    assert partitions.shape == (5, -(-n_frames // 4), min(n_frames, 4))
    for groups in partitions:
        assert set(groups.ravel()) == set(range(n_frames))
        assert all(len(set(group % 4)) == len(group) for group in groups)


def test_a_later_reference_equals_its_formula():
    rng, region = np.random.default_rng(0), Region(np.pad(np.ones((6, 6), bool), 1), 3)
    first = rng.gamma([50, 4, 0.2], 1, (64, 3)).astype(np.float32)
    neighbours = nearest_neighbours(region, first, np.arange(3)[None], 3, 9)
    matrix, later = region.matrix(neighbours, np.full(neighbours.shape, 1 / 9, np.float32)), first.copy()
    later_reference(matrix, region.rows, first, out=later)
    K = np.eye(64)
    K[region.rows] = matrix.toarray()
    np.testing.assert_allclose(later, K @ (2 * first - K @ first), rtol=1e-4, atol=1e-6)


def test_no_voxel_outweighs_its_heaviest_neighbour():
    weights = np.float32([[0.8, 0.15, 0.05], [0.5, 0.2, 0.3], [0, 0, 1]])
    limit_own_weight(np.arange(3), np.tile(np.arange(3), (3, 1)), weights)
    np.testing.assert_allclose(weights, [[3 / 7, 3 / 7, 1 / 7], [0.5, 0.2, 0.3], [0, 0, 1]], rtol=1e-6)
