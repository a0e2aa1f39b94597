"""Scores on held-out counts, against the Poisson log-likelihood written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson
from small_scans import FRAMES, archive, events, two_tissues

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.recon import held_out
from pgdk_bridge.recon.execution import memory
from pgdk_bridge.recon.forward_model import ForwardModel
from pgdk_bridge.recon.prediction import FLAT_SHARE, HeldOutCounts
from pgdk_bridge.report.held_out import held_out_section
from pgdk_bridge.report.run import Run

TRUTH = two_tissues((24, 24))[:, :, None]
RIVAL = 1.1 * np.roll(TRUTH, 1, 0)  # it expects nothing where the truth has activity
FLAT = np.ones_like(TRUTH)
ALL = np.arange(len(FRAMES))


def gain(scan, chain=()):
    counts = HeldOutCounts(ForwardModel(scan, chain).for_frames(ALL), FLAT, np.random.default_rng(0))
    return [values.sum(0) for values in counts.gain(counts.predict(TRUTH), counts.predict(RIVAL))]


def mixed(image):
    return (1 - FLAT_SHARE) * image + FLAT_SHARE * FLAT


def test_the_gain_is_the_difference_of_poisson_log_likelihoods():
    arrays = archive()
    arrays["factors"] *= np.random.default_rng(0).choice([0, 0.5, 1], (30, 24))
    decay = np.linspace(1, 0.5, 10)
    scan = scan_from_arrays(arrays | {"background": np.full((30, 24, 10), 2.0), "frame_factors": decay})
    blur = pb.GaussianBlur((24, 24, 1), 1.5, 0.776)

    def log_likelihood(image):
        trues = arrays["factors"][..., None] * scan.projector(blur(mixed(image))) * FRAMES.duration * decay
        return poisson.logpmf(arrays["counts"], trues + 2)[arrays["factors"] > 0].sum(0)

    assert_allclose(gain(scan, [blur])[0], log_likelihood(TRUTH) - log_likelihood(RIVAL), rtol=1e-3, atol=0.05)


def test_events_score_as_their_sinograms_do():
    assert_allclose(gain(events()), gain(scan_from_arrays(archive(counts=3e4))), rtol=1e-3, atol=0.01)


def test_the_standard_error_is_the_spread_over_independent_counts():
    scan = scan_from_arrays(archive(counts=3e4))
    gains, variances = np.moveaxis([gain(scan.resampled(seed)) for seed in range(40)], 1, 0)
    assert np.mean(gains.var(0, ddof=1) / variances.mean(0)) == pytest.approx(1, abs=0.2)


def test_counts_that_no_image_explains_are_left_out_and_an_empty_frame_scores_zero():
    counts = archive()["counts"] * (ALL != 3)
    scan = scan_from_arrays(archive() | {"counts": counts}, shape=(8, 8, 1))
    with pytest.warns(pb.InputWarning, match="miss the image"):
        scores = pb.reconstruct(scan, method="osem", iterations=1, hold_out=0.5).record["held_out"]["frames"]
    crossing = scan.projector(np.ones((8, 8, 1), np.float32)) > 0
    assert sum(scores["counts"]) == pytest.approx(0.5 * counts[crossing].sum(), rel=0.02)
    assert np.isfinite(list(scores.values())).all() and not any(values[3] for values in scores.values())


def test_frames_of_events_without_held_out_counts_score_only_what_was_expected(monkeypatch):
    monkeypatch.setattr(memory, "_LARGEST_BATCH_BYTES", 1)
    scores = pb.reconstruct(events(), method="osem", subsets=1, iterations=1, hold_out=1e-4).record["held_out"][
        "frames"
    ]
    assert 0 in scores["counts"] and np.isfinite(list(scores.values())).all()


def test_smoothing_keeps_a_flat_image_flat_and_has_its_width_in_mm():
    grid = pb.Grid((41, 21, 1), (1.0, 2.0, 0.1))
    scan = type("Scan", (), {"grid": grid, "image_shape": grid.shape, "sensitivity": np.ones(grid.shape, np.float32)})
    images = np.ones((*grid.shape, 2), np.float32)
    images[..., 1] = 0
    images[20, 10, 0, 1] = 1
    fwhm, smoothed = list(held_out._smoothings(images, np.ones(images.shape, bool), scan))[9]
    assert_allclose(smoothed[..., 0], 1, rtol=1e-5)
    assert fwhm == pytest.approx(1.25**8)
    at_4_mm = smoothed[[24, 20], [10, 12], 0, 1] / smoothed[20, 10, 0, 1]
    assert_allclose(at_4_mm, 0.5 ** ((4 / (fwhm / 2)) ** 2), rtol=1e-3)


@pytest.mark.parametrize("make_scan", [lambda: scan_from_arrays(archive(counts=3e4)), events], ids=["bins", "events"])
def test_a_good_kernel_beats_osem_and_a_bad_one_loses_to_smoothing(make_scan, monkeypatch):
    options = {"psf": 1.5, "subsets": 2, "iterations": 15, "hold_out": 0.3}
    result = pb.reconstruct(make_scan(), rounds=2, **options)
    total = result.record["held_out"]["total"]
    assert total["counts"] == pytest.approx(0.3 * 3e4, rel=0.05)
    assert total["gain_over_osem"] > 3 * total["gain_over_osem_se"] and total["smoothed_osem"] > total["osem"]
    assert "counts better than OSEM" in held_out_section(Run(result))["verdicts"][0]

    monkeypatch.setattr(memory, "_LARGEST_BATCH_BYTES", 1)
    flattening = pb.Kernel(np.full((576, 576), 1 / 576), (24, 24, 1))
    with pytest.warns(pb.InputWarning, match="kernel is given|disagrees with the data"):
        bad = pb.reconstruct(make_scan(), kernel=flattening, **options | {"iterations": 1}).record["held_out"]
    assert "counts worse than the best smoothed OSEM" in held_out.verdicts(bad, "Flat")[1]


def test_held_out_counts_are_not_those_that_the_image_saw():
    """More iterations always fit the seen counts better, but on unseen ones they lose."""
    scan = scan_from_arrays(archive(counts=3e4))
    few, many = (pb.reconstruct(scan, method="osem", subsets=1, iterations=n, hold_out=0.2) for n in (10, 200))
    assert many.record["held_out"]["total"]["osem"] < few.record["held_out"]["total"]["osem"] - 50
