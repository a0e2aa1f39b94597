"""The noise model, the filter that follows the kernel, and the check that finds what is lost."""

import numpy as np
import pytest
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.kernels.agreement import measure_agreement
from pgdk_bridge.kernels.filtering import Measured, filter_frames
from pgdk_bridge.kernels.noise import FrameNoise
from pgdk_bridge.kernels.region import Region
from pgdk_bridge.kernels.sampling import sampling_of

SHAPE, N_FRAMES = (44, 44), 20
X, Y = np.indices(SHAPE)
BODY = np.hypot(X - 21.5, Y - 21.5) < 20
SPOT = np.hypot(X - 14, Y - 24) < 2.6  # 21 voxels
TIME = np.linspace(0.05, 1, N_FRAMES)
STILL = BODY[..., None] * np.where((X < 26)[..., None], 1 - np.exp(-4 * TIME), 0.4 + np.exp(-3 * TIME))
SECONDS = np.geomspace(1, 30, N_FRAMES)
SAMPLING = sampling_of(SHAPE)
CHANGES = {"burst": (slice(15, 17), 2.0), "washout": (slice(15, 20), 0.6)}


def changed(name):
    frames, factor = CHANGES[name]
    truth = STILL.copy()
    truth[SPOT, frames] *= factor
    return truth


def measured(truth, counts=1, seed=0):
    return (np.random.default_rng(seed).poisson(truth * SECONDS * counts) / (SECONDS * counts)).astype(np.float32)


def shown(image, name):
    frames, factor = CHANGES[name]
    return (image[SPOT, frames].mean() / STILL[SPOT, frames].mean() - 1) / (factor - 1)


def denoised(frames, **options):
    return pb.denoise(frames, mask=BODY, spatial_ndim=2, **options).image


def filtered(frames):
    return filter_frames(frames, Measured(frames, BODY, SAMPLING), is_reconstructed=True)


def significant(noisy, image):
    return measure_agreement(np.float32(image), Measured(np.float32(noisy), BODY, SAMPLING), SAMPLING).significant


@pytest.mark.parametrize("name", CHANGES)
def test_a_small_change_survives_and_more_counts_bring_it_closer(name):
    few, many, endless = (measured(changed(name), counts) for counts in (2, 300, 1e5))
    assert shown(denoised(few), name) > 0.75
    assert shown(denoised(many), name) > 0.9
    assert shown(denoised(endless), name) == pytest.approx(1, abs=0.03)


def test_the_peak_of_a_hot_spot_is_no_hole_and_a_speck_goes():
    truth = STILL * (1 + 8 * np.exp(-((X - 14) ** 2 + (Y - 14) ** 2) / 3))[..., None]
    frames = measured(truth, 3)
    frames[30, 30, 2] *= 12
    image = denoised(frames)
    assert image[14, 14, -1] == pytest.approx(truth[14, 14, -1], rel=0.2)
    assert image[14, 14, -1] == image[12:17, 12:17, -1].max()
    assert image[30, 30, 2] < 0.3 * frames[30, 30, 2]


def test_a_bolus_in_one_frame_survives_noise_that_is_the_same_everywhere():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 1, STILL.shape), (1, 1, 0))
    frames = np.float32(STILL + noise)
    frames[..., 1] += 3 * np.exp(-((X - 14) ** 2 + (Y - 24) ** 2) / 6)
    assert denoised(frames)[13:16, 23:26, 1].mean() > 0.85 * frames[13:16, 23:26, 1].mean()


@pytest.mark.parametrize("correlation", [0, 1.5])
@pytest.mark.parametrize("width", [0, 1.5])
def test_the_noise_model_recovers_the_variance_after_a_filter(correlation, width):
    deviation = np.sqrt((1 + Y[..., None] / 22) / SECONDS * (STILL + 0.2 * STILL[BODY].mean(0)) / 500)
    region = Region(BODY, 9)

    def drawn(seed):
        white = np.random.default_rng(seed).normal(size=STILL.shape)
        return np.float32(ndimage.gaussian_filter(white, (correlation, correlation, 0)) * deviation)[BODY]

    noise = FrameNoise(region, region.extended(np.float32(STILL[BODY]) + drawn(0)))
    assert noise.resolution[1:] == pytest.approx(max(2.355 * correlation, 2), rel=0.15)
    true = np.mean([region.local_mean(drawn(seed), 2 * width) ** 2 for seed in range(1, 100)], 0)
    ratio = noise.variance(region.local_mean(drawn(0), 2 * width), noise.level(np.float32(STILL[BODY])), width) / true
    assert np.median(ratio) == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(np.quantile(ratio, [0.1, 0.9]), 1, atol=0.5)


def test_the_filter_helps_noisy_frames_and_keeps_a_rare_course_and_the_bloods_peak():
    truth, blood = changed("washout"), np.hypot(X - 32, Y - 14) < 2.6
    truth[blood] = 0.3 + 9 * np.exp(-((np.arange(N_FRAMES) - 2) ** 2))
    frames = measured(truth, 20)
    given = frames.copy()
    image, components, _ = filtered(frames)
    before, after = (np.mean((x - truth)[..., :6] ** 2) for x in (frames, image))
    assert 2 <= components <= 5 and after < 0.5 * before
    assert shown(image, "washout") == pytest.approx(shown(frames, "washout"), abs=0.05)
    assert image[blood, 2].mean() == pytest.approx(frames[blood, 2].mean(), rel=0.01)
    np.testing.assert_allclose(image.sum((0, 1)), frames.sum((0, 1)), rtol=5e-3)
    np.testing.assert_array_equal(frames, given)


def test_the_filter_does_not_draw_the_curves_of_two_tissues_together_in_weak_data():
    is_grey = BODY & ((X + Y) % 4 < 2)  # too finely interwoven for a local test to see
    truth = BODY[..., None] * np.where(is_grey[..., None], 1.6 + 0.8 * TIME, 1)
    frames = np.random.default_rng(0).poisson(4 * truth).astype(np.float32) / 4
    image = filtered(frames).frames
    assert np.mean((image - truth) ** 2) < 0.2 * np.mean((frames - truth) ** 2)
    grey, white = (np.polyfit(TIME, image[tissue].mean(0), 1)[0] for tissue in (is_grey, BODY & ~is_grey))
    assert grey - white == pytest.approx(0.8, abs=0.1)


def test_the_filter_leaves_strong_data_empty_frames_and_short_series():
    frames = measured(changed("burst"), 1e4)
    frames[..., 0] = 0
    image = filtered(frames).frames
    assert not image[..., 0].any()
    errors = [np.abs(each - changed("burst"))[..., 10:] for each in (image, frames)]
    assert errors[0].max() <= errors[1].max() and errors[0].mean() < errors[1].mean()
    assert filtered(frames[..., :7]).components == 0


def test_the_air_is_smoothed_only_around_the_bodys_own_mask():
    frames = measured(STILL, 5)
    frames[1, 1, 3] = 0.5
    frames += np.float32(1e-4)
    assert pb.denoise(frames, spatial_ndim=2).image[1, 1, 3] < 0.05
    np.testing.assert_array_equal(denoised(frames)[~BODY], frames[~BODY])


def test_the_check_names_the_place_and_the_frames_of_a_lost_change():
    (place,) = significant(measured(changed("burst")), STILL)
    assert SPOT[place.voxel] and (place.first_frame, place.last_frame) == (15, 16) and place.z > 0


def test_the_check_finds_a_lesion_that_is_halved_in_all_frames():
    lesion = STILL * np.where(SPOT, 4, 1)[..., None]
    halved = STILL * np.where(SPOT, 2, 1)[..., None]
    (place,) = significant(measured(lesion), halved)
    assert SPOT[place.voxel] and (place.first_frame, place.last_frame) == (0, N_FRAMES - 1)


def test_the_check_finds_a_lesion_that_lost_a_third_of_its_binding():
    bound = ndimage.gaussian_filter(2.0 * SPOT, 0.8)[..., None] * TIME * STILL
    (place,) = significant(measured(STILL + bound, 5), STILL + 2 / 3 * bound)
    assert SPOT[place.voxel] and place.z > 0


def test_the_check_finds_a_halved_artery():
    bolus = 8 * np.exp(-((X - 32) ** 2 + (Y - 14) ** 2) / 4)[..., None] * np.exp(-((np.arange(N_FRAMES) - 2) ** 2) / 2)
    (place,) = significant(measured(STILL + bolus, 10), STILL + bolus / 2)
    assert np.abs(np.subtract(place.voxel, (32, 14))).max() <= 1 and place.first_frame <= 2 <= place.last_frame


@pytest.mark.parametrize("counts", [0.1, 1, 1000])
def test_the_check_passes_the_truth_also_where_the_noise_is_smooth(counts):
    for seed in range(5):
        noise = ndimage.gaussian_filter(measured(STILL, counts, seed) - STILL, (seed % 2, seed % 2, 0))
        assert not significant(STILL + noise, STILL)


def test_a_search_window_is_as_wide_in_mm_along_every_axis():
    frames = np.random.default_rng(0).uniform(1, 2, (15, 15, 15, 3))
    K = pb.gaussian_kernel(frames, neighbours=2000, threshold=0, mask=np.ones((15, 15, 15)), voxel_size=(1, 1, 2.5))
    assert [len(np.unique(index)) for index in K.attention((7, 7, 7)).nonzero()] == [11, 11, 5]


def test_defaults_follow_the_voxel_size_and_the_resolution():
    def defaults(shape, *voxels):
        sampling = sampling_of(shape, *voxels)
        return sampling.neighbours, sampling.window

    volume = (9, 9, 9)
    assert defaults(volume) == defaults(volume, (0.776, 0.776, 0.796), 1.5) == defaults(volume, 2, 4) == (100, 11)
    assert defaults(volume, 4, 4) == (60, 7) and defaults(volume, 4, 8) == (100, 11)
    assert defaults((9, 9, 1), (4, 4, 2)) == defaults((9, 9), 4) == (70, 9)
    for wrong, cause in [((0,), "positive"), (((1, 1),), "three values"), ((None, 4), "needs voxel_size")]:
        with pytest.raises(pb.InputError, match=cause):
            sampling_of(volume, *wrong)


def test_a_slab_given_as_composites_is_noticed_and_a_list_of_frames_is_stacked():
    slab = np.random.default_rng(0).uniform(1, 2, (48, 48, 15))
    with pytest.warns(pb.InputWarning, match="static volume"):
        pb.gaussian_kernel(slab, neighbours=3, window=3)
    from_list = pb.gaussian_kernel(list(np.moveaxis(slab, -1, 0)), neighbours=3, window=3)
    assert (
        from_list.to_scipy() != pb.gaussian_kernel(slab, neighbours=3, window=3, spatial_ndim=2).to_scipy()
    ).nnz == 0


def test_the_nearby_maximum_is_a_maximum_filter():
    rng = np.random.default_rng(0)
    region = Region(rng.random((5, 6, 7)) < 0.5, 3)
    values = rng.normal(size=(len(region.rows), 1)).astype(np.float32)
    expected = ndimage.maximum_filter(region.spread(values).reshape(region.shape).clip(0), (3, 1, 5), mode="constant")
    np.testing.assert_array_equal(
        region.nearby_maximum(values[:, 0], np.array([1, 0, 2])), expected.ravel()[region.rows]
    )
