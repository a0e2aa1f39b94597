"""The kernel keeps what the data show, the temporal step gives way, and the self-check finds what is lost."""

import numpy as np
import pytest
import twins
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.compiled.pair_distances import FEATURES, raise_pair_distances
from pgdk_bridge.kernels.agreement import measure_agreement
from pgdk_bridge.kernels.class_totals import with_totals_kept
from pgdk_bridge.kernels.noise import fit_noise
from pgdk_bridge.kernels.region import Region
from pgdk_bridge.kernels.residuals import Residuals
from pgdk_bridge.kernels.sampling import sampling_of
from pgdk_bridge.kernels.temporal import denoise_in_time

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


def kernel_of(frames, **options):
    return pb.itepgd_kernel(frames, rounds=4, mask=BODY, spatial_ndim=2, **options)


@pytest.mark.parametrize("name", CHANGES)
def test_a_small_change_survives_and_more_counts_bring_it_closer(name):
    few, many, endless = (measured(changed(name), counts) for counts in (2, 300, 1e5))
    assert shown(kernel_of(few, adapt=False)(few), name) < 0.65
    assert shown(kernel_of(few)(few), name) > 0.75
    assert shown(kernel_of(many)(many), name) > 0.9
    assert shown(kernel_of(endless, keep_levels=True)(endless), name) == pytest.approx(1, abs=0.03)


def test_adapting_costs_nothing_where_nothing_is_lost():
    frames = measured(STILL)
    adapted, plain = (np.mean((kernel_of(frames, adapt=adapt)(frames) - STILL) ** 2) for adapt in (True, False))
    assert adapted < 1.05 * plain


def test_the_peak_of_a_hot_spot_is_no_hole_and_a_speck_goes():
    truth = STILL * (1 + 8 * np.exp(-((X - 14) ** 2 + (Y - 14) ** 2) / 3))[..., None]
    frames = measured(truth, 3)
    frames[30, 30, 2] *= 12
    image = kernel_of(frames, keep_levels=True)(frames)
    assert image[14, 14, -1] == pytest.approx(truth[14, 14, -1], rel=0.2)
    assert image[14, 14, -1] == image[12:17, 12:17, -1].max()
    assert image[30, 30, 2] < 0.3 * frames[30, 30, 2]


def test_the_noise_model_recovers_a_known_variance():
    background = 0.1 * STILL[BODY].mean(0)
    variance = (1 + Y[..., None] / 22) / SECONDS * (STILL + background) / 50
    frames = STILL + np.random.default_rng(0).normal(size=STILL.shape) * np.sqrt(variance)
    region = Region(BODY, 9)
    fitted = fit_noise(region, np.float32(frames - STILL)[BODY], np.float32(STILL[BODY]), ridge=0.1).variance
    ratio = fitted / variance[BODY]
    np.testing.assert_allclose(ratio.mean(0), 1, atol=0.2)
    np.testing.assert_allclose(np.quantile(ratio.mean(1), [0.05, 0.95]), 1, atol=0.15)


@pytest.mark.parametrize("noise", ["counts", "the same everywhere"])
def test_residuals_of_pure_noise_have_unit_spread_in_every_frame(noise):
    rng = np.random.default_rng(0)
    frames = measured(STILL, 5) if noise == "counts" else STILL + rng.normal(0, 1, STILL.shape) / np.sqrt(SECONDS)
    region = Region(BODY, 9)
    residuals = Residuals(region, region.crop(frames), region.crop(STILL), 1.15 * region.resolution)
    spreads = [misfit.z.std() for _, misfit in residuals.each_run(with_level=True)]
    assert 0.85 < np.mean(spreads) < 1.05 and max(spreads) < 1.25


def test_the_temporal_step_helps_noisy_frames_and_keeps_a_rare_course_and_the_bloods_peak():
    truth, blood = changed("washout"), np.hypot(X - 32, Y - 14) < 2.6
    truth[blood] = 0.3 + 9 * np.exp(-((np.arange(N_FRAMES) - 2) ** 2))
    frames = measured(truth, 20)
    given = frames.copy()
    image, components = denoise_in_time(frames, BODY, SAMPLING)
    before, after = (np.mean((x - truth)[..., :6] ** 2) for x in (frames, image))
    assert 2 <= components <= 5 and after < 0.5 * before
    assert shown(image, "washout") == pytest.approx(shown(frames, "washout"), abs=0.05)
    assert image[blood, 2].mean() == pytest.approx(frames[blood, 2].mean(), rel=0.01)
    np.testing.assert_allclose(image.sum((0, 1)), frames.sum((0, 1)), rtol=1e-4)
    np.testing.assert_array_equal(frames, given)


def test_what_a_class_of_fixed_voxels_lacks_is_not_loaded_onto_one_voxel():
    brightness = np.arange(1000.0)
    before = np.ones((1000, 1), np.float32)
    after = before - np.float32(0.2) * (brightness[:, None] >= 900)
    adjustable = after * (brightness[:, None] < 900)
    adjustable[-1] = after[-1]
    restored = with_totals_kept(before, after, adjustable, brightness)
    assert restored.max() < 1.2 * 1.05  # the 0.2 that any voxel lost, and its share of the frame's total
    assert restored.sum() == pytest.approx(1000, rel=1e-5)


def test_the_temporal_step_does_not_draw_the_curves_of_two_tissues_together_in_weak_data():
    is_grey = BODY & ((X + Y) % 4 < 2)  # too finely interwoven for a local test to see
    truth = BODY[..., None] * np.where(is_grey[..., None], 1.6 + 0.8 * TIME, 1)
    frames = np.random.default_rng(0).poisson(4 * truth).astype(np.float32) / 4
    image, components = denoise_in_time(frames, BODY, SAMPLING)
    assert components == 1
    assert np.mean((image - truth) ** 2) < 0.2 * np.mean((frames - truth) ** 2)
    grey, white = (np.polyfit(TIME, image[tissue].mean(0), 1)[0] for tissue in (is_grey, BODY & ~is_grey))
    assert grey - white == pytest.approx(0.8, abs=0.1)


def test_the_temporal_step_leaves_strong_data_empty_frames_and_short_series():
    frames = measured(changed("burst"), 1e4)
    frames[..., 0] = 0
    image = denoise_in_time(frames, BODY, SAMPLING).frames
    assert not image[..., 0].any()
    np.testing.assert_allclose(image[..., 10:], frames[..., 10:], rtol=2e-3)
    assert denoise_in_time(frames[..., :7], BODY, SAMPLING).components == 0


def test_the_check_names_the_place_and_the_frames_of_a_lost_change():
    (place,) = measure_agreement(measured(changed("burst")), STILL, BODY, SAMPLING).significant
    assert SPOT[place.voxel] and (place.first_frame, place.last_frame) == (15, 16) and place.z > 0


def test_the_check_finds_a_lesion_that_is_halved_in_all_frames():
    lesion = STILL * np.where(SPOT, 4, 1)[..., None]
    halved = STILL * np.where(SPOT, 2, 1)[..., None]
    (place,) = measure_agreement(measured(lesion), halved, BODY, SAMPLING).significant
    assert SPOT[place.voxel] and (place.first_frame, place.last_frame) == (0, N_FRAMES - 1)


@pytest.mark.parametrize("counts", [0.1, 1, 1000])
def test_the_check_passes_the_truth_also_where_the_noise_is_smooth(counts):
    for seed in range(5):
        noise = ndimage.gaussian_filter(measured(STILL, counts, seed) - STILL, (seed % 2, seed % 2, 0))
        assert not measure_agreement(STILL + noise, STILL, BODY, SAMPLING).significant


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


def test_the_compiled_loops_equal_their_twins():
    rng = np.random.default_rng(0)
    region = Region(rng.random((5, 6, 7)) < 0.5, 3)
    neighbours = rng.integers(-1, region.size, (len(region.rows), 4), dtype=np.int32)
    features = rng.normal(size=(region.size, FEATURES)).astype(np.float32)
    distances = np.full(neighbours.shape, 3, np.float32)
    raise_pair_distances(region.rows, neighbours, features, distances)
    np.testing.assert_array_equal(distances, np.maximum(twins.pair_distances(region.rows, neighbours, features), 3))
    values = features[region.rows, :1]
    expected = ndimage.maximum_filter(region.spread(values).reshape(region.shape).clip(0), (3, 1, 5), mode="constant")
    np.testing.assert_array_equal(
        region.nearby_maximum(values[:, 0], np.array([1, 0, 2])), expected.ravel()[region.rows]
    )
