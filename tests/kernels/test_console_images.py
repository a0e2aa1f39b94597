"""Images from a console, with the short frames, filters and units in which a denoiser can lose activity unnoticed."""

import numpy as np
import pytest
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.io.image import DynamicImage
from pgdk_bridge.report.findings import findings
from pgdk_bridge.report.run import Run
from pgdk_bridge.simulate.scan import simulate_scan

X, Y = np.indices((56, 56)) - 27.5
MUSCLE = np.hypot(X, Y) < 24
AORTA = np.hypot(X - 4, Y - 8) < 3
LIVER = np.hypot(X + 10, Y) < 8
FRAMES = pb.Frames.parse("6x10,4x30,4x120,6x300")


def body(frames):
    t = np.maximum(frames.mid - 8, 0) / 60
    blood = 200 * t * np.exp(-4 * t) + 5 * (1 - np.exp(-8 * t)) * np.exp(-0.03 * t)
    activity = MUSCLE[..., None] * (1 - np.exp(-t) + 0.03 * blood)
    activity[LIVER] = 8 * (1 - np.exp(-2 * t)) * np.exp(-0.02 * t)
    activity[AORTA] = blood
    return activity


def console(activity, frames, counts, *, sigma=0.0, seed=0):
    scan = simulate_scan(np.float32(activity), frames, counts=counts, seed=seed)
    osem = pb.reconstruct(scan, method="osem", subsets=8, iterations=3).image[:, :, 0]
    return ndimage.gaussian_filter(osem, (sigma, sigma, 0))


def test_dim_tissue_keeps_its_early_activity_in_unfiltered_frames():
    noisy = console(body(FRAMES), FRAMES, 4e6)
    dim = MUSCLE & ~ndimage.binary_dilation(AORTA | LIVER, iterations=2)
    np.testing.assert_allclose(pb.denoise(noisy).image[dim].mean(0)[1:], noisy[dim].mean(0)[1:], rtol=0.02)


def test_no_frame_of_one_second_dips():
    frames = pb.Frames.parse("200x1")
    noisy = console(body(frames), frames, 5e6, sigma=0.6)
    image = pb.denoise(noisy, spatial_ndim=2).image
    np.testing.assert_allclose(image[MUSCLE].mean(0)[12:], noisy[MUSCLE].mean(0)[12:], rtol=0.02)
    np.testing.assert_allclose(image[AORTA].mean(0)[12:60], noisy[AORTA].mean(0)[12:60], rtol=0.1)


@pytest.mark.parametrize(("frame", "rise", "counts"), [(4, 10, 8e7), (4, 10, 1e9), (2, 20, 5e6)])
def test_small_vessels_keep_a_bolus_that_lasts_one_frame(frame, rise, counts):
    vessels = np.any(
        [np.maximum(abs(X - x), abs(Y - y)) < 1.6 for x, y in ((10.5, -8.5), (-2.5, 16.5), (0.5, -15.5))], 0
    )
    activity = body(FRAMES)
    activity[AORTA] = activity[27, 40]
    activity[vessels, frame] *= rise
    for seed in range(10, 13):
        noisy = console(activity, FRAMES, counts, sigma=0.85, seed=seed)
        assert pb.denoise(noisy).image[vessels, frame].mean() > 0.8 * noisy[vessels, frame].mean()


def test_a_heavily_filtered_image_gets_a_green_report():
    noisy, clean = (console(body(FRAMES), FRAMES, counts, sigma=1.0) for counts in (2e6, 1e11))
    result = pb.denoise(noisy)
    assert np.square(result.image - clean).sum() < 0.5 * np.square(noisy - clean).sum()
    assert not [finding for finding in findings(Run(result)) if finding.ok is False]


def test_counts_per_frame_are_denoised_as_their_rates_are():
    rates = console(body(FRAMES), FRAMES, 2e6)[:, :, None]
    lengths = np.float32(FRAMES.duration)
    of_rates, of_counts = (
        pb.denoise(DynamicImage(data, np.diag([2.0, 2, 2, 1]), FRAMES, {"Units": unit}))
        for data, unit in ((rates, "Bq/mL"), (rates * lengths, "counts"))
    )
    assert np.linalg.norm(of_counts.image / lengths - of_rates.image) < 0.01 * np.linalg.norm(of_rates.image)
    assert of_counts.noisy == pytest.approx(rates * lengths)
