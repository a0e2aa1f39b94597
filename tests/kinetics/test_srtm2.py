import csv

import numpy as np
import pytest
from kinetic_truth import K2PRIME, SLOW_FRAMES, binding_curve

import pgdk_bridge as pb
from pgdk_bridge.fitting.tables.curves import read_curves

REFERENCE = binding_curve(1, 0)
TRUTH = np.array([(1.1, 3.0), (0.8, 0.5), (1.3, 12.0)])
CURVES = np.array([binding_curve(*pair) for pair in TRUTH])


def fit(curves, **options):
    return pb.fit_srtm2(curves, REFERENCE, SLOW_FRAMES, **options)


def noisy(curves, level, seed=0):
    scale = level * REFERENCE.max() * np.sqrt(SLOW_FRAMES.duration.max() / SLOW_FRAMES.duration)
    return curves + np.random.default_rng(seed).normal(size=curves.shape) * scale


@pytest.mark.parametrize(("folder", "file", "n_rows"), [("srtm", "expected", 25), ("gpl", "pib_expected", 14)])
def test_agrees_with_kinfitr(shared, folder, file, n_rows):
    folder = shared / "data/kinetics" / folder
    rows = list(csv.DictReader((folder / f"{file}.tsv").read_text().splitlines(), delimiter="\t"))
    assert len(rows) == n_rows
    for case in {row["case"] for row in rows}:
        table, own = read_curves(folder / f"{case}.tsv"), [row for row in rows if row["case"] == case]
        expected = {key: np.array([row[key] for row in own], float) for key in own[0] if "srtm2" in key}
        curves = table.values[[table.names.index(row["region"]) for row in own]]
        arguments, k2prime = (curves, table.values[0], table.frames), float(own[0]["k2prime_fixed"])
        found = pb.fit_srtm2(*arguments, k2prime=k2prime)
        np.testing.assert_allclose(found.bp, expected["kinfitr_srtm2_bp"], atol=0.02)
        np.testing.assert_allclose(found.bp_se, expected["kinfitr_srtm2_bp_se"], rtol=0.1)
        np.testing.assert_allclose(found.fit_se, expected["kinfitr_srtm2_sigma"], rtol=0.1)
        assert pb.fit_srtm2(*arguments).k2prime == pytest.approx(k2prime, rel=0.05)


def test_recovers_known_parameters():
    found = fit(CURVES)
    assert found.k2prime == pytest.approx(K2PRIME, rel=0.01)
    np.testing.assert_allclose(np.c_[found.r1, found.bp], TRUTH, rtol=0.01)
    np.testing.assert_allclose(found.fitted, CURVES, atol=0.01 * CURVES.max())
    assert not found.flags.any()


def test_refines_between_grid_points():
    truth = np.linspace(2, 2.12, 7)  # one step of the grid
    errors = fit(np.array([binding_curve(1, bp) for bp in truth]), k2prime=K2PRIME).bp - truth
    assert np.ptp(errors) < 1e-3


def test_standard_error_is_the_spread_over_repeats():
    found = fit(noisy(np.tile(CURVES[0], (2000, 1)), 0.02), k2prime=K2PRIME)
    assert found.bp_se.mean() == pytest.approx(found.bp.std(), rel=0.07)
    assert found.fit_se.mean() == pytest.approx(0.02 * REFERENCE.max(), rel=0.03)


def test_voxels_like_the_reference_do_not_decide_k2prime():
    found = fit(noisy(np.r_[np.tile(CURVES[0], (100, 1)), np.tile(REFERENCE, (2000, 1))], 0.02))
    assert found.k2prime_curves == pytest.approx(100, abs=5)
    assert found.k2prime == pytest.approx(K2PRIME, rel=0.05)


def test_without_clear_binding_k2prime_comes_with_a_warning():
    with pytest.warns(pb.InputWarning, match="no curve shows clear binding"):
        fit(binding_curve(0.7, 0.05))


def test_a_frame_without_weight_is_ignored_and_weights_have_no_scale():
    weights, spoiled = SLOW_FRAMES.duration.copy(), noisy(CURVES, 0.01)
    weights[20] = 0
    clean = fit(spoiled, weights=weights)
    spoiled[:, 20] = [np.nan, 1e6, np.inf]
    found = fit(spoiled, weights=7 * weights)
    np.testing.assert_allclose([found.bp, found.fit_se], [clean.bp, clean.fit_se], rtol=1e-5)


def test_bad_curves_give_nan_and_a_flag():
    curves = np.tile(CURVES[0], (2, 3, 1))
    curves[0, 0, 5], curves[0, 1, 5], curves[0, 2], curves[1, 0] = np.nan, np.inf, 0, 1e200
    before, found = curves.copy(), fit(curves)
    np.testing.assert_array_equal(found.flags, [[1, 1, 1], [1, 0, 0]])
    np.testing.assert_array_equal(np.isnan(found.bp), found.flags == 1)
    np.testing.assert_array_equal(curves, before)
    assert fit(np.zeros(len(SLOW_FRAMES)), k2prime=0.3).flags == 1
    assert fit(np.ma.masked_greater(CURVES[0], 50), k2prime=0.3).flags == 1


def test_flags_bounds_and_poor_fits():
    assert fit(binding_curve(1, 1e4), k2prime=K2PRIME).flags & 2
    assert fit(CURVES[0], k2prime=K2PRIME, k2a_range=(0.1, 1)).flags & 2
    assert fit(-CURVES[0], k2prime=K2PRIME).flags & 4
    assert np.mean(fit(noisy(np.tile(CURVES[1], (50, 1)), 0.5), k2prime=K2PRIME).flags & 4 > 0) > 0.9


def test_a_scan_that_missed_the_start_warns():
    late = pb.Frames(SLOW_FRAMES.start[12:], SLOW_FRAMES.duration[12:])
    with pytest.warns(pb.InputWarning, match="starts at 120 s"):
        pb.fit_srtm2(CURVES[:, 12:], REFERENCE[12:], late, k2prime=K2PRIME)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"curves": CURVES.T}, "39 frames on their last axis"),
        ({"curves": CURVES * 1j}, "real numbers"),
        ({"curves": -CURVES}, "k2prime cannot be estimated"),
        ({"reference": REFERENCE[1:]}, "reference needs one value for each"),
        ({"reference": 0 * REFERENCE}, "no activity"),
        ({"reference": np.nan * REFERENCE}, "reference must be finite"),
        ({"frames": "39x10"}, "must be a Frames"),
        ({"weights": -np.ones(39)}, "weights must be 0 or more"),
        ({"weights": np.arange(39) > 35}, "too few frames"),
        ({"k2prime": 0}, "k2prime must be one rate per minute"),
        ({"k2a_range": (1, 0.1)}, "k2a_range must be a lowest and a highest"),
    ],
)
def test_refuses(change, message):
    with pytest.raises(pb.InputError, match=message):
        pb.fit_srtm2(**{"curves": CURVES, "reference": REFERENCE, "frames": SLOW_FRAMES} | change)
