"""Finding poses in images, and undoing them."""

import numpy as np
import pytest
from moving_head import MOVED, PLANE, STILL, counted, head, pose, poses_from, worst_distance

import pgdk_bridge as pb
from pgdk_bridge.motion.alignment import align
from pgdk_bridge.motion.movement import find_movement
from pgdk_bridge.motion.realign import realigned
from pgdk_bridge.simulate.phantoms import mouse_phantom, torso_phantom


def estimated(frames, grid=PLANE, reference=None):
    return find_movement(frames, grid, "estimate", reference)


def test_poses_are_found_while_the_contrast_changes_and_still_frames_are_left_alone():
    found = estimated(counted(head(PLANE, MOVED))).poses
    assert worst_distance(found, MOVED, PLANE) < 0.35
    np.testing.assert_array_equal(found[:6], STILL[:6])


def test_six_degrees_of_freedom_on_an_oblique_grid_far_from_the_origin():
    affine = pose((-150, 80, 300), (8, 0, 20)) @ np.diag([-4, 4, 5, 1])
    grid = pb.Grid((30, 32, 26), (4, 4, 5), affine=affine)
    to_centre = pose((affine @ [14.5, 15.5, 12.5, 1])[:3])
    true = poses_from({4: to_centre @ pose((3, -2, 4), (3, -2, 4)) @ np.linalg.inv(to_centre)}, 7)
    assert worst_distance(estimated(counted(head(grid, true, change=0), 30), grid).poses, true, grid) < 0.1


def test_a_movement_far_larger_than_the_details_and_back():
    grid = pb.Grid((64, 64, 1), 2)
    true = poses_from({6: pose((13, -8, 0), (0, 0, 12)), 9: np.eye(4)})
    found = estimated(counted(head(grid, true)), grid).poses
    assert worst_distance(found, true, grid) < 0.3
    np.testing.assert_array_equal(found[9:], STILL[9:])


@pytest.mark.parametrize("seed", range(3))
def test_a_far_jump_and_back_with_few_counts_and_a_head_that_the_view_cuts(seed):
    whole, seen = pb.Grid((36, 36, 26), 4), np.s_[:, :, 5:21]
    grid = pb.Grid((36, 36, 16), 4)
    true = poses_from({3: pose((15, -11, 9), (8, 0, 10)), 5: np.eye(4)}, 8)
    found = estimated(counted(head(whole, true, change=0.3)[seen], 1, seed), grid).poses
    assert worst_distance(found, true, grid) < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_noise_does_not_shift_straight_edges(seed):
    activity = np.full((40, 40, 20, 12), 0.2) * np.linspace(3, 1, 12)
    activity[32:] *= 0.75
    activity[39:] *= 3
    noise = np.random.default_rng(seed).normal(size=activity.shape) * np.linspace(0.03, 0.07, 12)
    assert not estimated(np.float32(activity + noise), pb.Grid((40, 40, 20), 3)).distances.any()


def test_a_drift_too_slow_to_see_between_neighbours_adds_up():
    true = np.array([pose((0.05 * frame, 0, 0)) for frame in range(30)])
    assert worst_distance(estimated(counted(head(PLANE, true, change=0.2))).poses, true, PLANE) < 0.5


def test_empty_and_nearly_empty_frames_take_their_neighbours_pose():
    activity = head(PLANE, MOVED)
    frames = counted(activity)
    frames[..., [0, 7]] = 0
    frames[..., [1, 11]] = counted(activity[..., [1, 11]], 0.005)
    found = estimated(frames)
    assert worst_distance(found.poses, MOVED, PLANE) < 0.35
    assert not found.is_measured[[0, 1, 7, 11]].any()


def test_the_reference_frame_gives_the_image_its_pose():
    found = estimated(counted(head(PLANE, MOVED)), reference=10).poses
    np.testing.assert_array_equal(found[10], np.eye(4))
    assert worst_distance(found, MOVED @ np.linalg.inv(MOVED[10]), PLANE) < 0.35


@pytest.mark.parametrize("counts_per_unit", [30, 1e6])
@pytest.mark.parametrize("phantom", [mouse_phantom, torso_phantom])
def test_a_tracer_that_redistributes_is_no_motion(phantom, counts_per_unit):
    frames = counted(phantom(64).activity, counts_per_unit)
    found = find_movement(frames, pb.Grid((64, 64), 1))
    assert found.is_measured.sum() > 10 and not found.distances.any()


def test_one_hot_spot_that_travels_is_no_motion():
    activity = head(PLANE, STILL)
    for frame in range(12):
        activity[14 + frame : 19 + frame, 20:25, 0, frame] += 20
    assert not find_movement(counted(activity), PLANE).distances.any()


def test_the_warning_names_the_frames_and_the_distance():
    frames = counted(head(PLANE, poses_from({8: pose((1.2, 1.6, 0))})), 200)
    with pytest.warns(pb.InputWarning, match=r"motion.* frames 8 to 11 by (1\.9|2) mm"):
        find_movement(frames, PLANE)
    with pytest.warns(pb.InputWarning, match=r"motion.* frames 8 to 11 by 2\.[56] voxels"):
        find_movement(frames[:, :, 0], None)


def test_motion_that_stays_in_the_image_is_the_problem_that_was_warned_of():
    frames = counted(head(PLANE, MOVED))
    with pytest.warns(pb.InputWarning) as warned:
        left = find_movement(frames, PLANE)
        inverted = align(frames, PLANE, find_movement(frames, PLANE, np.linalg.inv(MOVED)), np.ones((48, 48, 1), bool))
    assert [left.problem, inverted.movement.problem] == [str(each.message) for each in warned[:2]]
    assert estimated(frames).problem is None


@pytest.mark.parametrize("shape", [(48, 48, 1, 1), (5, 5, 5, 6), (400, 1, 1, 6), (48, 48, 1, 6)])
def test_an_estimate_that_is_impossible_says_so(shape):
    noise = np.float32(np.random.default_rng(0).poisson(0.05, shape))
    with pytest.warns(pb.InputWarning, match="motion could not be measured"):
        assert not estimated(noise, pb.Grid(shape[:3], 1)).distances.any()


def test_realigning_keeps_sharpness_noise_and_totals():
    still = head(PLANE, STILL)
    moved = head(PLANE, MOVED)
    np.testing.assert_allclose(realigned(moved, PLANE, MOVED), still, atol=0.03 * still.max())
    noise = np.float32(np.random.default_rng(0).normal(size=moved.shape))
    assert realigned(noise, PLANE, MOVED)[..., 6:].var() > 0.7  # linear interpolation leaves 0.44
    specks = counted(moved, 0.1)
    aligned = realigned(specks, PLANE, MOVED)
    assert aligned.min() == 0 and aligned[..., 6:].sum() == pytest.approx(specks[..., 6:].sum(), rel=0.02)
    np.testing.assert_array_equal(aligned[..., :6], specks[..., :6])
