"""Telling a storage limit from the plateau of a phantom."""

import numpy as np
import pytest
from scipy import ndimage

from pgdk_bridge.io.image import DynamicImage
from pgdk_bridge.io.images.clipping import find_clipping

RADIUS = np.linalg.norm(np.indices((24, 24, 24)) - 11.5, axis=0)
PAINTED = np.select([RADIUS < 6, RADIUS < 11], [1.0, 0.1])[..., None] * [1e4, 3e4, 6e4, 9e4]
BLURRED = ndimage.gaussian_filter(PAINTED, (1, 1, 1, 0), truncate=3)
NOISY = BLURRED * np.random.default_rng(0).normal(1, 0.1, PAINTED.shape)


def found_in(values, **sidecar):
    return find_clipping(DynamicImage(values.astype(np.float32), np.eye(4), None, sidecar))


@pytest.mark.parametrize(
    ("values", "limit", "scale"),
    [
        (NOISY, 32767, 1),
        (NOISY, 65535, 1),
        (PAINTED, 32767, 1),
        (NOISY, 32767, 0.37),
        (NOISY / 200, 255, 200),
        (NOISY, 32767, np.array([1, 1.2, 1.5, 1.9])),
        (NOISY, np.sort(NOISY, None)[-12].round(), 1),
    ],
)
def test_finds_the_values_that_were_cut_off(values, limit, scale):
    found = found_in(np.minimum(values.round(), limit) * scale)
    np.testing.assert_array_equal(found.is_clipped, values.round() >= limit)
    assert f"{np.count_nonzero(values.round() >= limit):,} values" in found.finding


@pytest.mark.parametrize(
    "values",
    [
        NOISY,
        PAINTED,
        BLURRED,
        ndimage.gaussian_filter(PAINTED, (3, 3, 3, 0)),
        ndimage.uniform_filter(PAINTED, (2, 2, 2, 1)),
        NOISY.repeat(2, 0).repeat(2, 1).repeat(2, 2),
        (NOISY / 1000).round(),
        (NOISY * 32767 / NOISY.max((0, 1), keepdims=True).clip(1)).round(),
        np.where(RADIUS[..., None] < 2, np.nan, NOISY),
        np.ones_like(NOISY),
        np.zeros_like(NOISY),
    ],
)
def test_phantoms_and_scaled_integers_are_not_clipped(values):
    assert found_in(values) is None


def test_it_is_still_known_after_smoothing():
    clipped = np.minimum(NOISY, 32767)
    before = found_in(clipped)
    smoothed = before.kept_in(ndimage.gaussian_filter(clipped, 1), clipped)
    after = found_in(smoothed, **before.sidecar)
    assert after.is_clipped[before.is_clipped].all()
    assert not after.is_clipped[clipped < 30000].any()
