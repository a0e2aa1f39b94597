"""`reconstruct` against equation 2 in dense NumPy."""

import numpy as np
import pytest
import scipy.sparse
from scipy.ndimage import gaussian_filter
from small_scans import FRAMES, archive, two_tissues

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays

SHAPE, VIEWS, BINS = (6, 7), 8, 11
TIMES = pb.Frames.parse("1x2,2x5")


def dense_kem(P, K, counts, scale, background, order, iterations):
    """One frame, from the flat image that explains its counts. `scale` is every factor of a bin."""
    A, alpha = scale[:, None] * P @ K, np.full(len(K), counts[scale > 0].sum() / (scale @ P).sum())
    for view in order * iterations:
        rows = (np.arange(len(A)) // BINS % len(order) == view) & (scale > 0)
        alpha *= A[rows].T @ (counts[rows] / (A[rows] @ alpha + background[rows])) / A[rows].sum(0)
    return K @ alpha


# The made-up kernel changes the image, and the check rightly says so.
@pytest.mark.filterwarnings("ignore:the result disagrees with the data")
@pytest.mark.parametrize("order", [[0], [0, 1]], ids=["MLEM", "subsets"])
@pytest.mark.parametrize("method", ["osem", "kernel", "kernel and blur"])
def test_reconstruct_is_equation_2(method, order):
    rng, n = np.random.default_rng(0), np.prod(SHAPE)
    P = rng.random((VIEWS * BINS, n)) * (rng.random((VIEWS * BINS, n)) < 0.4)
    K = np.eye(n) + (method != "osem") * np.triu(rng.random((n, n)) < 0.2)  # far from symmetric
    K /= K.sum(1, keepdims=True)
    factors, decay = rng.uniform(0.5, 1, len(P)) * (rng.random(len(P)) < 0.9), np.array([1, 0.8, 0.5])
    background = rng.uniform(1, 20, (len(P), 3))
    counts = rng.poisson(P @ rng.uniform(1, 9, (n, 3)) * TIMES.duration + background)
    options = {"method": "osem"} if method == "osem" else {"kernel": pb.Kernel(scipy.sparse.csr_array(K), SHAPE)}
    projector = pb.as_operator(P, in_shape=SHAPE, out_shape=(VIEWS, BINS), grid=pb.Grid(SHAPE, 2.0))
    if "blur" in method:
        options["psf"], sigma = 3.0, 3 / 2 / np.sqrt(8 * np.log(2))
        P = P @ gaussian_filter(np.eye(n).reshape(*SHAPE, n), (sigma, sigma, 0)).reshape(n, n)
    scan = pb.SinogramScan(projector, counts, TIMES, factors=factors, frame_factors=decay, background=background)
    image = pb.reconstruct(scan, subsets=len(order), iterations=7, **options).image
    for d in range(3):
        scale = factors * TIMES.duration[d] * decay[d]
        expected = dense_kem(P, K, counts[:, d], scale, background[:, d], order, 7)
        np.testing.assert_allclose(image[..., d].ravel(), expected, rtol=2e-4)


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("method", ["kernel", "pgdk", "itepgdk"])
def test_each_method_keeps_the_activity_and_beats_osem(method, preset):
    truth, options = two_tissues((32, 32))[:, :, None], {"rounds": 3} if method == "itepgdk" else {"composites": 3}
    result = pb.reconstruct(scan_from_arrays(archive(32)), method=method, preset=preset, psf=1.5, **options)
    np.testing.assert_allclose(result.image.sum((0, 1, 2)), truth.sum((0, 1, 2)), rtol=0.04)
    assert np.mean((result.image - truth) ** 2) < 0.6 * np.mean((result.osem - truth) ** 2)


def test_empty_and_nearly_empty_frames_and_dead_bins_just_work():
    arrays = archive()
    arrays["counts"][..., :2] = 0
    arrays["counts"][3, 12, 1] = 1
    arrays["factors"][:, 9], arrays["counts"][:, 9] = 0, 10**6
    result = pb.reconstruct(scan_from_arrays(arrays), rounds=3)
    assert not result.image[..., 0].any() and np.isfinite(result.image).all()
    assert result.record["subsets"][1] == 1 < result.record["subsets"][-1]
    np.testing.assert_allclose(result.image[..., 2:].sum((0, 1, 2)), two_tissues((24, 24)).sum((0, 1))[2:], rtol=0.05)


def test_iterations_follow_the_counts_unless_they_are_given():
    scan = scan_from_arrays(archive(counts=2e5))
    updates = pb.reconstruct(scan, rounds=1).record["updates"]
    assert 80 <= updates[0] < updates[4] < updates[-1] <= 300
    assert pb.reconstruct(scan, rounds=1, subsets=3, iterations=4).record["updates"] == [12] * len(FRAMES)


def test_the_preset_is_the_papers():
    settings = pb.reconstruct(scan_from_arrays(archive()), preset="paper", rounds=1).settings
    paper = {"neighbours": 100, "group_size": 4, "window": 11, "max_window": 15, "subsets": 10, "iterations": 30}
    paper |= {"reference": "kem", "reference_updates": 150, "mask": "otsu", "refine": False}
    assert paper.items() <= settings.items()


def test_a_flat_matrix_gets_subsets_that_are_even():
    arrays = archive(20)
    shaped = scan_from_arrays(arrays)
    P = pb.as_operator(shaped.projector.for_many_frames()._matrix, grid=((20, 20, 1), 0.776))
    flat = pb.SinogramScan(P, arrays["counts"].reshape(-1, len(FRAMES)), FRAMES, factors=arrays["factors"].ravel())
    truth = two_tissues((20, 20))[:, :, None]
    errors = [np.linalg.norm(pb.reconstruct(scan, rounds=2, psf=1.5).image - truth) for scan in (flat, shaped)]
    assert errors[0] < 1.15 * errors[1]
    with pytest.warns(pb.InputWarning, match="or take 11 subsets"):
        pb.reconstruct(flat, method="osem", subsets=10, iterations=1)


def test_activity_outside_the_grid_is_noticed():
    with pytest.warns(pb.InputWarning, match="lines that miss the image"):
        pb.reconstruct(scan_from_arrays(archive(), shape=(14, 14, 1)), method="osem", iterations=1)
    assert scan_from_arrays(archive(), voxel_size=(0.388, 0.388, 0.388)).image_shape == (48, 48, 1)


def test_counts_that_are_refilled_in_place_are_seen():
    full = scan_from_arrays(archive())
    counts = full.counts * (np.arange(len(FRAMES)) > 0)
    scan = pb.SinogramScan(full.projector, counts, FRAMES, factors=full.factors)
    assert not pb.reconstruct(scan, method="osem", iterations=1).image[..., 0].any()
    scan.counts[:] = full.counts
    np.testing.assert_array_equal(*(pb.reconstruct(s, method="osem", iterations=1).image for s in (scan, full)))


def test_a_list_mode_frame_that_outlasts_the_events_is_noticed():
    P = pb.as_operator(np.ones((500, 4)), in_shape=(2, 2))
    times = np.linspace(0, 25, 500)
    with pytest.warns(pb.InputWarning, match="frame 2 comes out too low"):
        pb.ListModeScan(P, times, pb.Frames.parse("4x10"), sensitivity=np.ones((2, 2)))
    for fine in (times * 1.199, np.floor(times * 1.199)):
        assert pb.ListModeScan(P, fine, pb.Frames.parse("3x10"), sensitivity=np.ones((2, 2))).frame_counts.sum() == 500


def test_settings_that_a_given_kernel_overrides_are_named():
    identity = pb.Kernel(scipy.sparse.eye_array(576), (24, 24, 1))
    with pytest.warns(pb.InputWarning, match="neighbours will have no effect"):
        result = pb.reconstruct(scan_from_arrays(archive()), kernel=identity, neighbours=5, iterations=1)
    assert result.sidecar["ReconMethodName"] == "Kernel"
