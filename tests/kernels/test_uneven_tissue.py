"""The default on tissue whose kinetics vary from place to place, with a console's correlated noise."""

import warnings

import numpy as np
import pytest
from scipy import ndimage
from uneven_scans import abdomen, error_db

import pgdk_bridge as pb
from pgdk_bridge.report.findings import findings
from pgdk_bridge.report.run import Run
from pgdk_bridge.study.plain_filter import plain_filter


@pytest.fixture(scope="module", params=[(2e6, 3), (2e7, 4)], ids=["few counts", "many counts"])
def denoised(request):
    phantom, _, noisy, expected = abdomen(*request.param)
    return phantom, noisy, expected, pb.denoise(noisy)


def test_it_errs_less_than_the_plain_filter(denoised):
    phantom, noisy, expected, result = denoised
    body = phantom.organs["body"]
    assert error_db(result.image[body], expected[body]) < error_db(plain_filter(noisy, body), expected[body]) - 1


def test_lesions_and_the_bolus_of_small_arteries_are_kept(denoised):
    phantom, noisy, _, result = denoised
    lesions, arteries = phantom.tissues["hot lesions"], phantom.tissues["arteries"]
    assert result.image[lesions, -8:].mean() > 0.95 * noisy[lesions, -8:].mean()
    assert result.image[arteries, 1:4].mean() > 0.85 * noisy[arteries, 1:4].mean()


def test_large_regions_keep_their_means(denoised):
    phantom, noisy, _, result = denoised
    for region, first in (phantom.organs["body"], 1), (phantom.organs["liver"], 8):
        np.testing.assert_allclose(result.image[region, first:].mean(0), noisy[region, first:].mean(0), rtol=0.02)


def test_the_kernel_does_not_learn_the_noise():
    phantom, _, noisy, expected = abdomen(2e6, 3)
    muscle = ndimage.binary_erosion(phantom.tissues["muscle"][..., 0], iterations=2)[..., None]

    def noise_kept(**options):
        K = pb.itepgd_kernel(noisy, neighbours=50, rounds=3, **options)
        return np.mean(K(noisy - expected)[muscle, 2:8] ** 2) / np.mean((noisy - expected)[muscle, 2:8] ** 2)

    assert noise_kept() < 0.6 * noise_kept(refine=False)


def test_from_raw_data_it_beats_the_plain_filter_and_leaves_no_specks_in_the_air():
    phantom, scan, *_ = abdomen(2e6, 3)
    result, body = pb.reconstruct(scan, psf=1.5), phantom.organs["body"]
    truth = phantom.activity[body]
    assert error_db(result.image[body], truth) < error_db(plain_filter(result.osem, body), truth) - 1
    air = ~result.kernel.mask.reshape(body.shape)
    assert result.image[air, 2:8].max() < 0.2 * result.osem[air, 2:8].max()


def test_no_two_voxels_of_an_organ_share_a_curve():
    phantom, *_ = abdomen(2e6, 3)
    curves = phantom.activity[ndimage.binary_erosion(phantom.tissues["liver"][..., 0]), 0]
    assert 0.05 < np.std(np.log(curves[:, -1] / curves[:, 4])) < 0.5


def test_the_edge_of_an_injection_site_is_not_taken_for_noise_that_stayed():
    noisy = abdomen(2e6, 3)[2].copy()
    noisy[20:24, 60:64] += 1000 * noisy.mean() * np.linspace(2, 1, noisy.shape[-1], dtype=np.float32)
    with warnings.catch_warnings(action="ignore"):  # the site has no noise of its own
        run = Run(pb.denoise(noisy))
    assert next(finding for finding in findings(run) if finding.title == "Noise").ok
