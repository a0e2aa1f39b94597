"""A guide in the builders, against a phantom's truth and against movements that are known."""

import numpy as np
import pytest
from scipy import ndimage, optimize
from small_scans import two_tissues, with_noise

import pgdk_bridge as pb
from pgdk_bridge.core.rigid import mean_distance, rigid_matrix
from pgdk_bridge.kernels.guide import assess_guide
from pgdk_bridge.kernels.guide_islands import without_islands
from pgdk_bridge.kernels.guide_weights import _guided
from pgdk_bridge.simulate.brain import brain_phantom
from pgdk_bridge.simulate.phantoms import mouse_phantom

pytestmark = pytest.mark.filterwarnings("error::pgdk_bridge.InputWarning")

BRAIN = brain_phantom(64)
TRUTH = BRAIN.activity[..., 4:]
BLURRED = ndimage.gaussian_filter(TRUTH, (0.6, 0.6, 0))
NOISY = with_noise(BLURRED)
BUILDERS = {
    "itepgd": lambda **options: pb.itepgd_kernel(NOISY, rounds=3, **options),
    "gaussian": lambda **options: pb.gaussian_kernel(BLURRED[..., ::4], **options),
    "pgd": lambda **options: pb.pgd_kernel(BLURRED[..., ::4], NOISY[..., ::4], **options),
}


def error_db(kernel):
    return 10 * np.log10(np.square(kernel(NOISY) - TRUTH).sum() / np.square(TRUTH).sum())


@pytest.fixture(scope="module")
def plain():
    return BUILDERS["itepgd"]()


@pytest.fixture(scope="module")
def guided():
    return BUILDERS["itepgd"](guide=BRAIN.mr)


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_every_builder_gains_and_its_rows_stay_averages(build):
    kernel = build(guide=BRAIN.mr)
    assert error_db(kernel) < error_db(build()) - 0.5
    assert kernel.to_scipy().data.min() >= 0
    np.testing.assert_allclose(kernel.to_scipy().sum(1), 1, atol=1e-5)
    assert kernel.settings["guide"]["strength"] == 1


def test_what_only_one_image_shows(plain, guided):
    for name in ("lesion", "scar"):
        before, after = (
            K(NOISY)[BRAIN.tissues[name]].mean() / TRUTH[BRAIN.tissues[name]].mean() for K in (plain, guided)
        )
        assert abs(after - before) < 0.05, name


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e20, 0), (2, -1024), (-1, 0)])
def test_the_unit_does_not_matter(guided, scale, offset):
    other = BUILDERS["itepgd"](guide=BRAIN.mr.astype(float) * scale + offset)
    assert abs(other.to_scipy() - guided.to_scipy()).max() < 1e-3


def test_a_bias_field_and_an_outlier_hardly_matter(guided):
    spoilt = BRAIN.mr * np.exp(np.linspace(-0.4, 0.4, 64))
    spoilt[20, 30] = 1e9
    assert error_db(BUILDERS["itepgd"](guide=spoilt)) < error_db(guided) + 0.2


def test_rows_stay_as_they_were_where_the_guide_is_unknown():
    half = np.ma.masked_array(BRAIN.mr, np.indices((64, 64))[0] >= 36)
    plain, partly = (BUILDERS["gaussian"](**options) for options in ({}, {"guide": half}))
    change = np.abs(partly(NOISY) - plain(NOISY))
    assert change[36:].max() == 0 < change[:36].mean()
    assert 0.5 < partly.settings["guide"]["coverage"] < 0.65


def test_a_row_is_the_tilted_gaussian_that_a_root_finder_gives():
    differences = np.random.default_rng(0).uniform(-1, 3, (1, 100)).astype(np.float32)

    def row(tilt):
        weights = np.exp(-(differences**2) / 2 + tilt * differences)
        return weights / weights.sum()

    tilt = optimize.brentq(lambda tilt: (row(tilt) * differences).sum() + tilt / 4, -5, 5)
    np.testing.assert_allclose(_guided(np.full((1, 100), 0.01, np.float32), differences, 1.0), row(tilt), atol=1e-5)


def test_a_speck_in_the_guide_still_averages_sixteen_voxels():
    differences = np.where(np.arange(100) < 2, 0, 20).astype(np.float32)[None]
    weights = _guided(np.full((1, 100), 0.01, np.float32), differences, 1.0)
    assert 1 / np.square(weights).sum() == pytest.approx(16, rel=1e-3)


def test_small_islands_go_and_thin_sheets_stay():
    image = np.full((20, 20, 20), 0.5, np.float32)
    image[..., 0] = 0.1
    expected = image.copy()
    image[2:6, 2:6, 9:13] = 0.1
    image[12:16, 12:16, 9:13] = 0.9
    np.testing.assert_allclose(without_islands(image), expected, atol=1e-5)


def test_in_a_volume_the_guide_helps_to_choose_the_neighbours():
    inside = np.indices((14, 14, 14))[0] % 7 < 4
    frames = with_noise((1 + 0.3 * inside[..., None]) * np.ones(12, np.float32))
    shares = []
    for guide in (None, inside):
        rows, columns = pb.itepgd_kernel(frames, rounds=2, guide=guide, refine=False).to_scipy().nonzero()
        shares.append(np.mean(inside.flat[rows] == inside.flat[columns]))
    assert shares[0] < 0.9 and shares[1] > 0.99


@pytest.mark.parametrize("n_frames", [1, 2, 5])
def test_a_few_frames_beat_any_blur_and_keep_their_lesion(n_frames):
    noisy, truth = NOISY[..., -n_frames:], TRUTH[..., -n_frames:]
    denoised = pb.itepgd_kernel(noisy, guide=BRAIN.mr)(noisy)
    best_blur = min(np.square(ndimage.gaussian_filter(noisy, (s, s, 0)) - truth).sum() for s in (0.4, 0.6, 0.8, 1.2))
    assert np.square(denoised - truth).sum() < 0.7 * best_blur
    lesion = BRAIN.tissues["lesion"]
    assert denoised[lesion].mean() > 0.8 * noisy[lesion].mean()


def test_a_static_volume_loses_nine_tenths_of_its_noise():
    truth = two_tissues((20, 22, 24))[..., -1:]
    noisy = with_noise(truth)
    denoised = pb.itepgd_kernel(noisy, guide=truth[..., 0] ** 2)(noisy)
    assert np.square(denoised - truth).sum() < 0.1 * np.square(noisy - truth).sum()


@pytest.mark.parametrize("shift", [1, 4])
def test_a_shifted_guide_is_moved_and_gains_as_one_in_place_does(plain, shift):
    kernel = BUILDERS["itepgd"](guide=np.roll(BRAIN.mr, shift, 0), voxel_size=2)
    assert kernel.settings["guide"]["moved_mm"] == pytest.approx(2 * shift, abs=0.3)
    in_place = BUILDERS["itepgd"](guide=BRAIN.mr, voxel_size=2)
    assert "moved_mm" not in in_place.settings["guide"]
    assert error_db(plain) - error_db(kernel) > 0.75 * (error_db(plain) - error_db(in_place)) > 0


def test_a_guide_that_is_stated_to_be_registered_stays_where_it_is():
    shifted = np.roll(BRAIN.mr, 2, 0)
    guide = assess_guide(shifted, NOISY, is_registered=True)
    assert np.corrcoef(guide.values.ravel(), shifted.ravel())[0, 1] > 0.9999 and guide.moved_by is None


def test_a_guide_of_something_else_is_not_used(plain):
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    with pytest.warns(pb.InputWarning, match="no edges in common"):
        kernel = BUILDERS["itepgd"](guide=blobs)
    assert (kernel.to_scipy() != plain.to_scipy()).nnz == 0


def test_guides_that_are_in_place_draw_no_warning():
    mouse = mouse_phantom(64)
    ct = np.where(mouse.activity.any(-1), 30, -1000) + np.random.default_rng(0).normal(0, 20, (64, 64))
    assert assess_guide(ct, with_noise(mouse.activity)).problem is None
    for shape in ((12, 12), (28, 30), (18, 20, 22)):
        truth = two_tissues(shape)
        assert assess_guide(truth[..., 0], with_noise(truth)).strength == 1


def test_all_six_parameters_are_found_on_an_oblique_grid():
    affine = rigid_matrix(np.array([5, -20, 8, 10, 0, 30])) @ np.diag([-2, 2, 2.5, 1])
    voxels = np.indices((36, 36, 28)).reshape(3, -1).T
    points = voxels @ affine[:3, :3].T + affine[:3, 3]
    centre = points.mean(0)

    def tissue(at):
        waves = np.sin((at - centre) @ np.random.default_rng(0).normal(0, 0.25, (3, 12)) + np.arange(12)).sum(1)
        return ((np.linalg.norm(at - centre, axis=1) < 30) * (2 + np.tanh(waves))).reshape(36, 36, 28)

    needed = np.array([3, -2, 1.5, 2, -3, 4])
    movement = rigid_matrix(needed)
    guide = tissue(points @ movement[:3, :3].T + movement[:3, 3])
    pet = with_noise(ndimage.gaussian_filter(tissue(points) ** 2, 0.8)[..., None] * np.ones(4))
    found = assess_guide(guide, pet, voxel_size=(2, 2, 2.5), affine=affine)
    for matrix in (found.transform, rigid_matrix(np.array(found.facts["better_transform"]))):
        assert mean_distance(matrix, movement, points[guide.ravel() > 0]) < 0.3
    is_known = np.isfinite(found.values)
    assert found.strength == 1 and np.corrcoef(found.values[is_known], tissue(points)[is_known])[0, 1] > 0.98


@pytest.mark.parametrize(
    ("guide", "cause"),
    [
        (np.ones((64, 64)), "shows nothing"),
        (np.full((64, 64), np.nan), "shows nothing"),
        (np.pad(np.ones((3, 3)), (0, 61)), "misses the body"),
        (BRAIN.mr[:32], r"shape \(64, 64\), found \(32, 64\)"),
        ("t1.nii.gz", "array of numbers"),
    ],
)
def test_refusals(guide, cause):
    with pytest.raises(pb.InputError, match=cause):
        pb.itepgd_kernel(NOISY, guide=guide)


def test_a_guide_without_common_edges_is_used_if_it_is_stated_to_be_registered():
    x, y = np.indices(NOISY.shape[:2])
    ct = 1.0 * (np.hypot(x - 20, y - 30) < 4) + 0.5 * (x > y)
    with pytest.warns(pb.InputWarning, match="--guide-registered"):
        assert pb.denoise(NOISY[..., -1:], guide=ct).guide.strength == 0
    assert pb.denoise(NOISY[..., -1:], guide=ct, guide_registered=True).guide.strength == 1
