"""Scans that are made from others, and scans whose arrays change."""

import numpy as np
import pytest
from small_scans import FRAMES, archive, events

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.scans.scan import ScanFacts


def osem(scan):
    return pb.reconstruct(scan, method="osem", subsets=2, iterations=2).image


@pytest.fixture(params=["sinograms", "events"])
def scan(request):
    return scan_from_arrays(archive(counts=3e4)) if request.param == "sinograms" else events()


def test_a_unit_that_the_caller_sets_replaces_the_readers(scan):
    scan._take_facts(ScanFacts(sidecar={"Units": "Bq/mL"}, units="Bq/mL"))
    scan.units = "kBq/mL"
    assert scan.acquisition.unit == "kBq/mL" and "Units" not in scan.sidecar
    assert pb.reconstruct(scan, method="osem", iterations=1).sidecar["Units"] == "kBq/mL"


def test_resampled_counts_scatter_as_poisson_counts_do(scan):
    measured = scan.frame_counts.copy()
    totals = np.array([scan.resampled(seed).frame_counts for seed in range(60)])
    deviations = (totals - measured) / np.sqrt(measured)
    assert abs(deviations.mean()) < 0.15 and 0.9 < deviations.std() < 1.1
    np.testing.assert_array_equal(scan.frame_counts, measured)
    np.testing.assert_array_equal(osem(scan.resampled(1)), osem(scan.resampled(1)))
    assert not np.array_equal(osem(scan.resampled(1)), osem(scan))


def test_the_two_parts_of_a_split_hold_every_count_once_and_the_same_activity(scan):
    larger, smaller = scan.split(0.7, seed=3)
    np.testing.assert_array_equal(larger.frame_counts + smaller.frame_counts, scan.frame_counts)
    assert larger.frame_counts.sum() == pytest.approx(0.7 * scan.frame_counts.sum(), rel=0.02)
    for part in (larger, smaller):
        assert osem(part)[..., -2:].sum() == pytest.approx(osem(scan)[..., -2:].sum(), rel=0.06)


def test_another_background_is_as_if_it_had_been_given_at_first():
    plain = scan_from_arrays(archive())
    before, background = osem(plain), np.full(plain.counts.shape, 3.0)
    np.testing.assert_array_equal(
        osem(plain.with_background(background)), osem(scan_from_arrays(archive(background=background)))
    )
    np.testing.assert_array_equal(osem(plain), before)
    per_event = np.full(events().projector.out_shape, 0.5)
    factors = np.full_like(per_event, 0.01)
    np.testing.assert_array_equal(
        osem(events(factors=factors).with_background(per_event)), osem(events(factors=factors, background=per_event))
    )


@pytest.mark.parametrize("how", ["the caller's array", "in place", "replaced"])
def test_factors_that_change_after_a_first_run_are_used(how):
    given = scan_from_arrays(archive())
    factors = np.array(given.factors, np.float32)
    scan = pb.SinogramScan(given.projector, given.counts, FRAMES, factors=factors)
    before = osem(scan)
    if how == "the caller's array":
        factors *= 2
    elif how == "in place":
        scan.factors *= 2
    else:
        scan.factors = (2 * factors).tolist()
    np.testing.assert_allclose(osem(scan), before / 2, rtol=1e-5)
    scan.factors = -factors
    with pytest.raises(pb.InputError, match="factors must be 0 or more"):
        osem(scan)


def test_events_whose_factor_becomes_zero_are_left_out():
    factors = np.ones(events().projector.out_shape, np.float32)
    scan = events(factors=factors)
    osem(scan)
    factors[::2] = 0
    np.testing.assert_array_equal(osem(scan), osem(events(factors=factors.copy())))
