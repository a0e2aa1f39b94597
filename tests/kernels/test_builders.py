import numpy as np
import pytest
import twins
from hypothesis import given, settings
from hypothesis import strategies as st
from small_scans import two_tissues, with_noise

import pgdk_bridge as pb
from pgdk_bridge.core.threads import limited_threads
from pgdk_bridge.kernels.mask import foreground

BUILDERS = {
    "gaussian": lambda x, **options: pb.gaussian_kernel(x, **options),
    "pgd": lambda x, **options: pb.pgd_kernel(x, with_noise(x, 1), **options),
    "itepgd": lambda x, **options: pb.itepgd_kernel(x, rounds=4, **options),
    "the paper's itepgd": lambda x, **options: pb.itepgd_kernel(x, rounds=3, refine=False, **options),
}
each_builder = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
TRUTH = two_tissues((28, 30))
NOISY = with_noise(TRUTH)


@each_builder
@settings(max_examples=15)
@given(
    shape=st.lists(st.integers(2, 14), min_size=2, max_size=3),
    n_frames=st.integers(3, 9),
    neighbours=st.integers(1, 40),
    window=st.sampled_from([None, 3, 5, 11]),
    seed=st.integers(0, 1000),
    exponent=st.integers(-40, 40),
)
def test_rows_are_averages_whatever_the_unit_and_the_threads(
    build, shape, n_frames, neighbours, window, seed, exponent
):
    rng = np.random.default_rng(seed)
    frames = (rng.gamma(2, 1, (*shape, n_frames)) * (rng.random((*shape, n_frames)) < 0.9)).astype(np.float32)
    options = {"neighbours": neighbours, "window": window, "spatial_ndim": len(shape)}
    matrix = build(frames, **options).to_scipy()
    assert matrix.data.min() >= 0 and np.diff(matrix.indptr).max() <= neighbours
    np.testing.assert_allclose(matrix.sum(1), 1, atol=1e-5)
    with limited_threads(1):
        assert (build(frames, **options).to_scipy() != matrix).nnz == 0
    assert abs(build(frames * np.float32(2.0**exponent), **options).to_scipy() - matrix).max() < 1e-6


@each_builder
def test_a_unit_that_changes_the_rounding_hardly_changes_the_image(build):
    image, other = build(NOISY)(NOISY), build(NOISY * np.float32(37e3))(NOISY)
    assert np.linalg.norm(other - image) < 5e-3 * np.linalg.norm(image)


@each_builder
def test_many_tasks_give_the_same_kernel_on_one_thread(build):
    frames = with_noise(two_tissues((18, 20, 24)))
    with limited_threads(1):
        alone = build(frames, window=5).to_scipy()
    assert (build(frames, window=5).to_scipy() != alone).nnz == 0


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("shape", [(40, 44), (18, 20, 22)])
def test_itepgdk_takes_out_noise_and_keeps_tissues_apart(shape, refine):
    truth = two_tissues(shape)
    noisy, inner = with_noise(truth), truth[..., 0] > 1
    K = pb.itepgd_kernel(noisy, refine=refine)
    assert np.mean((K(noisy) - truth) ** 2) < 0.35 * np.mean((noisy - truth) ** 2)
    assert K(inner.astype(np.float32))[inner].mean() > 0.9


def test_a_brief_peak_among_many_frames_survives():
    """The two tissues differ in 3 of 60 frames, which a vote of the groups overlooks."""
    pool = np.hypot(*(np.indices((32, 32)) - 15.5)) < 8
    truth = np.ones((32, 32, 60), np.float32)
    truth[pool, 2:5] = 6
    noisy = with_noise(truth)
    default, voted = (pb.itepgd_kernel(noisy, refine=r, spatial_ndim=2)(noisy)[pool, 2:5].mean() for r in (True, False))
    assert default > voted + 0.1 and default > 0.9 * 6, (default, voted)


def test_specks_of_single_counts_do_not_choose_each_other():
    truth = two_tissues((20, 22, 24), 16)
    counts_per_unit = np.where(np.arange(16) < 8, 0.05, 20)
    noisy = np.float32(np.random.default_rng(0).poisson(truth * counts_per_unit) / counts_per_unit)
    before, after = (np.mean((x - truth)[..., :8] ** 2) for x in (noisy, pb.itepgd_kernel(noisy)(noisy)))
    assert after < 0.07 * before


def test_gaussian_rows_equal_their_formula():
    K, scaled = pb.gaussian_kernel(NOISY, neighbours=30, window=7), (NOISY / NOISY.std((0, 1))).reshape(-1, 10)
    for voxel in np.flatnonzero(TRUTH[..., 0])[::17]:
        window, votes = twins.votes(scaled, (28, 30), voxel, 7, [np.arange(10)], 30)
        weights = np.exp(-np.mean((scaled[window] - scaled[voxel]) ** 2, 1) / 2) * votes
        weights[weights < 0.8] = 0
        np.testing.assert_allclose(K.attention(voxel).ravel()[window], weights / weights.sum(), atol=1e-5)


def test_pgdk_rows_equal_the_twins():
    good, voxel = with_noise(TRUTH, 2) / 4 + TRUTH * 0.75, 14 * 30 + 7
    window, votes = twins.votes((good / good.std((0, 1))).reshape(-1, 10), (28, 30), voxel, 0, [np.arange(10)], 50)
    expected = twins.descend(NOISY.reshape(-1, 10)[window[votes > 0]].T[None], good.reshape(-1, 10)[[voxel]])
    row = pb.pgd_kernel(good, NOISY, neighbours=50, window=None).attention((14, 7)).ravel()
    np.testing.assert_allclose(row[window[votes > 0]], expected[0], atol=1e-3)


def test_empty_frames_change_nothing_and_the_seed_does():
    K = pb.itepgd_kernel(NOISY, rounds=2, mask=TRUTH[..., 0]).to_scipy()
    padded = np.insert(NOISY, [0, 0, 5], 0, axis=-1)
    assert (pb.itepgd_kernel(padded, rounds=2, mask=TRUTH[..., 0]).to_scipy() != K).nnz == 0
    assert (pb.itepgd_kernel(NOISY, rounds=2, mask=TRUTH[..., 0], seed=1).to_scipy() != K).nnz > 0


@pytest.mark.parametrize(("reference", "calls"), [("kem", 4), ("mixed", 2)])
def test_the_reference_comes_from_kem_when_asked(reference, calls):
    kernels = []
    K = pb.itepgd_kernel(NOISY, rounds=5, reference=reference, kem=lambda K: kernels.append(K) or TRUTH)
    assert len(kernels) == calls
    assert np.mean((K(NOISY) - TRUTH) ** 2) < np.mean((pb.itepgd_kernel(NOISY, rounds=5)(NOISY) - TRUTH) ** 2)


def test_windows_grow_up_to_their_limit():
    def reach(**options):
        entries = pb.itepgd_kernel(NOISY, neighbours=12, window=5, refine=False, **options).to_scipy().tocoo()
        return np.abs(np.subtract(np.divmod(entries.row, 30), np.divmod(entries.col, 30))).max()

    assert (reach(rounds=1), reach(max_window=5), reach(max_window=7)) == (2, 2, 3)


def test_voxels_outside_the_users_mask_pass_through():
    mask = np.zeros((28, 30), bool)
    mask[8:14, 8:20] = True
    K = pb.itepgd_kernel(NOISY, mask=mask, rounds=2)
    np.testing.assert_array_equal(K.mask, mask)
    np.testing.assert_array_equal(K(NOISY)[~mask], NOISY[~mask])


def test_the_robust_mask_keeps_dim_tissue_and_holes_in_spite_of_outliers():
    truth = two_tissues((60, 60))
    body = truth[..., 0] > 0
    truth[truth[..., 0] > 1] *= 10
    truth[28:31, 12:15] = 0
    frames = with_noise(truth)
    frames[0, 0] = 1e6
    assert foreground(frames, "robust")[body].all() and foreground(frames, "robust")[~body].mean() < 0.25
    assert foreground(frames, "otsu")[body].mean() < 0.5


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (NOISY[..., :2], {}, "at least 3 frames"),
        (NOISY * (np.arange(10) == 4), {"spatial_ndim": 2}, r"found 1 \(of 10\)"),
        (0 * NOISY, {}, "0 in every voxel"),
        (np.where(TRUTH > 3, np.nan, NOISY), {}, "NaN"),
        (NOISY[0], {}, "must have shape"),
        (NOISY, {"window": 10}, "must be odd"),
        (NOISY, {"max_window": 9}, "at least window"),
        (NOISY, {"neighbours": 0}, "neighbours"),
        (NOISY, {"reference": "kem"}, "needs the raw data"),
        (NOISY, {"mask": np.ones((30, 28))}, "image's shape"),
        (NOISY, {"mask": np.zeros((28, 30))}, "mask is 0"),
    ],
)
def test_bad_input(frames, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.itepgd_kernel(frames, **options)


def test_a_static_volume_and_unscaled_thinned_counts_are_noticed():
    with pytest.warns(pb.InputWarning, match="static volume"):
        pb.itepgd_kernel(with_noise(two_tissues((16, 16, 20)))[..., 0], rounds=1)
    with pytest.raises(pb.InputError, match="rescale"):
        pb.pgd_kernel(TRUTH, NOISY / 10)
