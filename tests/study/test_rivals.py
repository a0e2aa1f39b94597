"""The study's rivals against plain implementations, and its small changes against known answers."""

import runpy

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, label

from pgdk_bridge.study import rivals
from pgdk_bridge.study.change_tables import change_tables
from pgdk_bridge.study.changes import CHANGES, changed_activity
from pgdk_bridge.study.errors import bias_percent
from pgdk_bridge.study.parts import Parts
from pgdk_bridge.study.plan import COUNTS, DEFAULT, FULL, Plan
from pgdk_bridge.study.rivals import HYPR, LOW_RANK, MP_PCA, PLAIN, SMOOTHED, Rivals, Setting

DURATIONS = np.array([10.0, 10, 20, 60, 60, 300, 300])
BODY = np.hypot(*np.mgrid[-8:8, -7:7]) < 6.5


@pytest.fixture
def osem():
    rng = np.random.default_rng(0)
    return (rng.gamma(2, size=(2, *BODY.shape, len(DURATIONS))) * np.arange(1, 8)).astype(np.float32)


def blurred(image, fwhm):
    return gaussian_filter(image.astype(float), fwhm / 2.3548 / 0.776)


@pytest.mark.parametrize("composite_frames", [3, 5, 65])
def test_hypr_lr_is_the_composite_times_a_ratio_of_filtered_images(osem, composite_frames):
    found = Rivals(osem, DURATIONS, BODY).curves(Setting(2.0, composite_frames=composite_frames))
    reach = (composite_frames - 1) // 2
    for frames, curves in zip(osem, found, strict=True):
        for frame in range(len(DURATIONS)):
            window = slice(max(frame - reach, 0), frame + reach + 1)
            composite = np.average(frames[..., window], -1, DURATIONS[window])
            expected = composite * blurred(frames[..., frame], 2.0) / blurred(composite, 2.0)
            np.testing.assert_allclose(curves[:, frame], expected[BODY], rtol=1e-3)


@pytest.mark.parametrize(("fwhm", "rank"), [(0.0, 1), (0.0, 4), (1.5, 3)])
def test_low_rank_is_the_truncated_svd_of_frames_scaled_to_equal_noise(osem, fwhm, rank):
    found = Rivals(osem, DURATIONS, BODY).curves(Setting(fwhm, rank=rank))
    for frames, curves in zip(osem, found, strict=True):
        matrix = np.stack([blurred(frame, fwhm)[BODY] for frame in np.moveaxis(frames, -1, 0)], -1)
        weights = np.sqrt(DURATIONS / matrix.mean(0))
        left, values, right = np.linalg.svd(matrix * weights, full_matrices=False)
        expected = (left[:, :rank] * values[:rank]) @ right[:rank] / weights
        np.testing.assert_allclose(curves, expected.clip(0), rtol=2e-3, atol=5e-3)


@pytest.mark.parametrize("setting", [Setting(1.0, composite_frames=3), Setting(1.0, rank=2)])
def test_frames_without_counts_stay_empty(osem, setting):
    osem[..., :2] = 0
    curves = Rivals(osem, DURATIONS, BODY).curves(setting)
    assert not curves[..., :2].any()
    assert (curves[..., 2:].mean(1) > 1).all()


def test_the_plain_filter_is_that_of_its_source(shared):
    source = runpy.run_path(shared / "tools/filters.py")
    truth = Plan(size=48).phantom.activity[..., 1:]
    noisy = np.float32(truth * np.random.default_rng(0).gamma(8, 1 / 8, truth.shape))
    body = source["body"](noisy[:, :, None])[..., 0]
    found = Rivals(noisy[None], np.ones(32), body).curves(Setting(own_rule=PLAIN))[0]
    np.testing.assert_allclose(found, source["plain_filter"](noisy[:, :, None])[body, 0], atol=2e-3)


def test_mp_pca_removes_most_of_white_noise():
    pytest.importorskip("dipy")
    plan = Plan(size=48)
    truth, durations = plan.phantom.activity[..., 1:], plan.phantom.frames.duration[1:]
    deviation = np.sqrt(truth[plan.body].mean(0) / durations) / 5
    noisy = np.float32(truth + np.random.default_rng(0).normal(size=truth.shape) * deviation)
    found = Rivals(noisy[None], durations, plan.body).curves(Setting(0.0, own_rule=MP_PCA))[0]
    assert np.mean((found - truth[plan.body]) ** 2) < 0.3 * np.mean((noisy - truth)[plan.body] ** 2)


def test_tuning_finds_the_true_rank_and_leaves_a_fine_pattern_sharp():
    rng = np.random.default_rng(1)
    truth = rng.uniform(size=(*BODY.shape, 2)) @ np.array([np.linspace(1, 9, 7), np.linspace(9, 1, 7)])
    noisy = truth + rng.normal(size=(2, *truth.shape)) * np.sqrt(1 / DURATIONS)
    found = Rivals(noisy, DURATIONS, BODY).tuned(LOW_RANK, lambda curves: np.mean((curves - truth[BODY]) ** 2))
    assert found == Setting(0.0, rank=2)


@pytest.mark.parametrize("bias", [0.0, 0.2])
def test_the_noise_of_few_realisations_does_not_count_as_bias(bias):
    truth = np.full((40_000, 1), 2.0)
    images = truth * (1 + bias + np.random.default_rng(2).normal(0, 0.3, (3, *truth.shape)))
    assert bias_percent(images, truth, np.ones(len(truth), bool)) == pytest.approx(100 * bias, abs=2.5)


@pytest.mark.parametrize(("change", "factor", "frames"), [(CHANGES[0], 2, [25, 26]), (CHANGES[1], 0.6, range(27, 33))])
def test_a_change_is_one_small_region_for_the_stated_time(change, factor, frames):
    phantom = FULL.phantom
    tissue = phantom.tissues[change.tissue]
    ratio = changed_activity(phantom)[tissue] / phantom.activity[tissue]
    region = change.region(phantom)
    expected = np.ones_like(ratio)
    expected[np.ix_(region[tissue], frames)] = factor
    np.testing.assert_allclose(ratio, expected, rtol=1e-6)
    assert 20 <= region.sum() <= 50
    assert label(region)[1] == 1


def test_the_share_shown_is_that_of_the_stored_images(tmp_path, monkeypatch):
    """Each method has an offset in both scans, and shows known shares of the change."""
    monkeypatch.setitem(rivals.RIVALS, HYPR, [Setting(2.0, composite_frames=65)])
    monkeypatch.setitem(rivals.RIVALS, LOW_RANK, [Setting(0.0, rank=1), Setting(0.0, rank=12)])
    monkeypatch.delitem(rivals.RIVALS, MP_PCA)  # it cannot take frames without noise
    plan = Plan(realisations=2, size=32)
    still = plan.phantom.activity
    added = changed_activity(plan.phantom) - still
    parts = Parts(tmp_path, plan)
    changed_parts = Parts(tmp_path, plan, changed=True)
    parts.folder.mkdir()
    for method, shares in ("OSEM", (1, 1)), (DEFAULT, (0.4, 0.6)):
        for counts in COUNTS:
            for index, share in enumerate(shares):
                parts.write(counts, index, method, {"series": still + 0.01})
                changed_parts.write(counts, index, method, {"series": still + 0.01 + share * added})
    tables = change_tables(plan, parts, changed_parts)

    for change in CHANGES:
        table = tables["changes"].where(counts=COUNTS[0], change=change.name)
        for method, percent in ("OSEM", 100), (DEFAULT, 50), (LOW_RANK, 100):
            np.testing.assert_allclose(table.where(method=method).column("shown_percent"), percent, atol=0.1)
        assert table.one("standard_error_percent", method=DEFAULT) == pytest.approx(10, abs=0.01)
        region = change.region(plan.phantom)
        kept = 100 * blurred(region, 0.75)[region].mean()
        assert table.one("shown_percent", method=SMOOTHED, tuned_for="change") == pytest.approx(kept, abs=1)
    curve = tables["change_curves"].where(counts=COUNTS[0], change="washout", method=DEFAULT)
    np.testing.assert_allclose(curve.column("change_percent"), [0] * 3 + [-20] * 6, atol=0.01)
