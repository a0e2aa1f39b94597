"""The default of `pgdk fit aath` for an image."""

from dataclasses import replace

import numpy as np
import pytest
from kinetic_truth import FAST_FRAMES, bolus, flow_curve
from scipy.ndimage import gaussian_filter

import pgdk_bridge as pb
from pgdk_bridge.kinetics.aath import MODEL
from pgdk_bridge.kinetics.model import FitProblem, ModelInput, Voxels

SHAPE = (28, 28, 1)
PATCH = np.zeros(SHAPE, bool)
PATCH[4:13, 15:24] = True
TIMES = np.r_[0:40:0.2, 40:181]
BACKGROUND = (0.8, 0.5, 0.2, 4, 2)


def problem(patch, noise, *, blur=0, seed=0):
    """Two tissues, with a share of the background's peak as noise. With `blur`, neighbours have the same noise."""
    image = np.where(PATCH[..., None], flow_curve(*patch), flow_curve(*BACKGROUND))
    draws = gaussian_filter(np.random.default_rng(seed).normal(size=image.shape), (blur, blur, 0, 0), mode="wrap")
    image += noise * flow_curve(*BACKGROUND).max() * draws / draws.std()
    return FitProblem(
        curves=image.reshape(-1, len(FAST_FRAMES)),
        frames=FAST_FRAMES,
        weights=np.ones(len(FAST_FRAMES)),
        unit=None,
        input=ModelInput(times=TIMES, values=bolus(TIMES), is_sampled=True),
        is_in_input=np.zeros(PATCH.size, bool),
        is_whole_image=False,
        voxels=Voxels(np.argwhere(np.ones(SHAPE)), np.ones(3)),
    )


def maps(problem, **options):
    prepared = MODEL.prepare(problem, MODEL.options.parse(options))
    fitted = (prepared.fit_voxels or prepared.fit)(problem.curves)
    return {name: values.reshape(SHAPE) for name, values in fitted.items() if name != "fitted"}


@pytest.mark.parametrize("blur", [0, 2])
def test_sharing_removes_the_false_peaks_of_the_free_fit(blur):
    noisy = problem((1.3, 0.8, 0.2, 4, 2), 0.04, blur=blur)
    truth = np.where(PATCH, 1.3, 0.8)
    assert np.max(maps(noisy, timing="free")["flow"] / truth) > 2
    assert np.max(np.abs(maps(noisy)["flow"] / truth - 1)) < 0.35


@pytest.mark.filterwarnings("ignore:even the voxels' mean curve")
@pytest.mark.parametrize(("noise", "blur"), [(0.04, 0), (0.04, 2), (0.15, 0)])
def test_a_late_patch_keeps_its_delay_and_its_flow(noise, blur):
    found = maps(problem((1.3, 0.8, 0.2, 4, 5), noise, blur=blur))
    assert np.median(found["delay"][PATCH]) - np.median(found["delay"][~PATCH]) == pytest.approx(3, abs=0.5)
    assert np.mean(found["flow"][PATCH]) == pytest.approx(1.3, rel=0.2)
    assert np.mean(found["flow"][~PATCH]) == pytest.approx(0.8, rel=0.2)


@pytest.mark.parametrize("noise", [0.01, 0.04])
def test_a_slow_patch_keeps_its_transit_time(noise):
    found = maps(problem((0.8, 0.3, 0.2, 10, 2), noise))
    assert np.median(found["transit_time"][PATCH]) == pytest.approx(10, rel=0.15)
    assert np.mean(found["flow"][PATCH]) == pytest.approx(0.8, rel=0.1)


def test_a_transit_time_that_even_the_mean_leaves_open_is_flagged_and_kept_off_its_floor():
    noisy = problem((1.3, 0.8, 0.2, 4, 5), 0.04, blur=2, seed=1)
    with pytest.warns(pb.InputWarning, match="hardly determines the transit time"):
        prepared = MODEL.prepare(noisy, MODEL.options())
    outside = ~PATCH.ravel()
    voxels, region = prepared.fit_voxels(noisy.curves), prepared.fit(noisy.curves[outside].mean(axis=0)[None])
    assert (voxels["flags"] & 4).all() and region["flags"] & 4
    assert [voxels["flow"][outside].mean(), region["flow"][0]] == pytest.approx([0.8, 0.8], rel=0.3)


def test_noise_alone_rarely_makes_a_patch():
    delays = [maps(problem(BACKGROUND, 0.04, seed=seed))["delay"] for seed in range(6)]
    assert np.count_nonzero([np.ptp(delay) for delay in delays]) <= 1


def test_a_blood_pool_sets_no_timing_around_it():
    found = maps(problem((60, 0, 0.2, 1, 0), 0.04))
    np.testing.assert_allclose(found["delay"][~PATCH].mean(), 2, atol=0.3)
    assert np.mean(found["delay"][~PATCH] < 1) < 0.02
    assert np.mean(found["flow"][~PATCH]) == pytest.approx(0.8, rel=0.1)


def test_voxels_without_noise_keep_their_own_timing():
    found = maps(problem((1.3, 0.8, 0.2, 3.7, 2.3), 0))
    np.testing.assert_allclose(found["flow"], np.where(PATCH, 1.3, 0.8), rtol=0.01)


def test_bad_voxels_are_flagged_and_spoil_no_other():
    noisy = problem(BACKGROUND, 0.04)
    noisy.curves[0, 7] = np.nan
    noisy.curves[1] = 0
    noisy.curves[2, 9] = 1e9
    found = maps(noisy)
    assert found["flags"].ravel()[:2].tolist() == [1, 1]
    assert np.isnan(found["flow"].ravel()[:2]).all()
    assert found["flags"].ravel()[2] > 1
    assert np.mean(found["flow"].ravel()[3:]) == pytest.approx(0.8, rel=0.1)


def test_a_range_of_the_user_binds_the_shared_timing():
    found = maps(problem(BACKGROUND, 0.04), transit_range=(4.3, 4.3), delay_range=(0, 1.1))
    np.testing.assert_allclose(found["transit_time"], 4.3, rtol=1e-5)
    np.testing.assert_allclose(found["delay"], 1.1, rtol=1e-5)
    assert (found["flags"] & 2).all()


def test_a_table_cannot_share():
    with pytest.raises(pb.InputError, match="goes with an image"):
        maps(replace(problem(BACKGROUND, 0), voxels=None), timing="shared")
