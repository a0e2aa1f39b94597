"""The corrections that belong to no scanner, against answers worked out by hand or by quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad

import pgdk_bridge as pb
from pgdk_bridge.core.acquisition import Acquisition
from pgdk_bridge.core.decay import decay_constant
from pgdk_bridge.core.rigid import rigid_matrix
from pgdk_bridge.corrections.dead_time import DeadTimeCurve
from pgdk_bridge.corrections.mu_map import mu_of_ct, mu_per_mm, units_by_value
from pgdk_bridge.corrections.resampling import resampled
from pgdk_bridge.corrections.scatter.given import weights_by_counts

FRAMES = pb.Frames([0, 100], [100, 300])


def test_decay_is_the_mean_activity_of_each_frame():
    expected = [
        quad(lambda time: 0.5 ** ((time - 50) / 200), start, end)[0] / (end - start)
        for start, end in zip(FRAMES.start, FRAMES.end, strict=True)
    ]
    uncorrected = Acquisition(frames=FRAMES, half_life=200, is_decay_corrected=False)
    np.testing.assert_allclose(1 / uncorrected.decay_factors(to=50), expected)
    corrected = Acquisition(half_life=200, is_decay_corrected=True, decay_time=0)
    np.testing.assert_allclose(1 / corrected.decay_factors(to=200), 2)
    with pytest.raises(pb.InputError, match="half-lives"):
        Acquisition(frames=FRAMES, half_life=3, is_decay_corrected=False).decay_factors(to=0)


def test_dead_time_is_weighted_by_the_activity():
    curve = DeadTimeCurve(np.array([0, 400]), np.array([2, 1]), reach=0, source="table")
    recorded = quad(lambda time: 0.5 ** (time / 100) / (2 - time / 400), 100, 400)[0]
    emitted = quad(lambda time: 0.5 ** (time / 100), 100, 400)[0]
    assert curve.live_share(FRAMES, decay_constant(100))[1] == pytest.approx(recorded / emitted, rel=1e-4)
    with pytest.warns(pb.InputWarning, match="covers 0 to 400 s"):
        curve.live_share(pb.Frames([0], [600]), 0)


def test_air_water_and_bone_in_every_unit():
    ct = np.float32([-1000, -500, 0, 1000])
    assert units_by_value(ct) == "hounsfield"
    mu = mu_of_ct(ct, 0.4, bone_from=0)
    np.testing.assert_allclose(mu, [0, 0.0048, 0.0096, 0.01344], rtol=1e-6)
    for stored in (mu, 10 * mu):
        np.testing.assert_allclose(mu_per_mm(stored, units_by_value(stored)), mu, rtol=1e-6)


@pytest.mark.parametrize("position", range(16, 20))
def test_a_thin_plate_keeps_its_thickness_on_a_coarse_grid(position):
    image = np.zeros((40, 1, 1), np.float32)
    image[position] = 1
    coarse = resampled(image, np.diag([4.0, 1, 1, 1]), (10, 1, 1))
    assert 4 * coarse.sum() == pytest.approx(1, abs=0.45)  # without averaging it is 4 or 0


def test_a_movement_turns_first_and_then_shifts():
    np.testing.assert_allclose(rigid_matrix(np.array([10.0, 0, 0, 0, 0, 90])) @ [1, 0, 0, 1], [10, 1, 0, 1], atol=1e-12)


def test_scatter_keeps_its_fraction_of_the_trues():
    weights = weights_by_counts(FRAMES, pb.Frames([0], [400]), np.array([0, 100, 400]), np.array([0, 600, 1000]))
    np.testing.assert_allclose(weights, [[0.6], [0.4]])
