import numpy as np
import pytest
from kinetic_truth import FAST_FRAMES, bolus, flow_curve, frame_means
from scipy.optimize import least_squares, nnls

import pgdk_bridge as pb
from pgdk_bridge.compiled.aath_grid import search_grid
from pgdk_bridge.fitting.tables.blood import Quantity, read_recording
from pgdk_bridge.fitting.tables.curves import read_curves
from pgdk_bridge.io.tables.table import read_table
from pgdk_bridge.kinetics.input_curve import InputCurve, samples_with_means

TIMES = np.arange(0, 200, 0.25)
# Flow, K1, k2, transit time and delay, all between grid points
TRUTH = np.array([(0.6, 0.2, 0.27, 5.13, 1.37), (1.4, 0.9, 0.8, 2.61, 4.1), (0.3, 0.03, 0.1, 9.9, 0.62)])
CURVES = np.array([flow_curve(*row) for row in TRUTH])


def fit(curves, **options):
    return pb.fit_aath(curves, TIMES, bolus(TIMES), FAST_FRAMES, **options)


def parameters(found):
    return np.stack([found.flow, found.k1, found.k2, found.transit_time, found.delay], axis=-1)


def noisy(curve, level, repeats):
    return curve + np.random.default_rng(1).normal(size=(repeats, len(curve))) * level * curve.max()


def test_agrees_with_the_osipi_curves(shared):
    folder = shared / "data/kinetics"
    table, truth = (
        read_curves(folder / "aath/aath_forward_pig.tsv"),
        read_table(folder / "aath/aath_forward_pig_truth.tsv"),
    )
    blood = read_recording(next((folder / "bids/pet001").glob("*autosampler_blood.tsv"))).columns[Quantity.WHOLE_BLOOD]
    found = pb.fit_aath(table.values, blood.times, blood.values, table.frames)
    np.testing.assert_allclose(found.flow[:5], truth.column(1)[:5], rtol=0.05)
    np.testing.assert_allclose(found.k1, truth.column(2), rtol=0.03)


@pytest.mark.parametrize(
    ("file", "tissue", "blood", "count", "k1", "fit_se"),
    [
        ("aath/kmap_wm.tsv", "WM", "input", 18, (0.0078, 0.0093), 29.3),
        ("gpl/mouse_fdg_tacs.tsv", "Brain", "LV", 27, (0.264, 0.326), 0.0172),
    ],
)
def test_frames_of_5_s_give_k1_and_a_flagged_flow(shared, file, tissue, blood, count, k1, fit_se):
    table = read_curves(shared / "data/kinetics" / file)
    frames = pb.Frames(table.frames.start[:count], table.frames.duration[:count])
    curves = dict(zip(table.names, table.values[:, :count], strict=True))
    found = pb.fit_aath(curves[tissue], frames.mid, curves[blood], frames)
    assert k1[0] < found.k1 < k1[1]
    assert found.fit_se == pytest.approx(fit_se, rel=0.02)
    assert found.flags & 4


def test_recovers_known_parameters():
    found = fit(CURVES)
    np.testing.assert_allclose(parameters(found), TRUTH, rtol=0.01)
    np.testing.assert_allclose(found.fitted, CURVES, atol=1e-3 * CURVES.max())
    assert not found.flags.any()


def test_an_input_given_as_frame_means_keeps_the_flow():
    means = frame_means(FAST_FRAMES)
    as_means, as_samples = (pb.fit_aath(CURVES, when, means, FAST_FRAMES) for when in (FAST_FRAMES, FAST_FRAMES.mid))
    np.testing.assert_allclose(as_means.flow, TRUTH[:, 0], rtol=0.02)
    assert as_samples.flow[1] > 1.05 * TRUTH[1, 0]


def test_frame_means_are_kept_with_uneven_frames_and_a_gap():
    frames = pb.Frames([0, 5, 7, 9, 11, 20, 25, 35], [5, 2, 2, 2, 4, 5, 10, 30])
    times, values = samples_with_means(frames, frame_means(frames))
    fine = np.linspace(frames.start, frames.end, 2001)
    np.testing.assert_allclose(np.interp(fine, times, values).mean(axis=0), frame_means(frames), atol=0.2)


def test_convolution_is_exact_for_a_ramp():
    rates, frames = np.array([0.01, 0.5, 30]), pb.Frames([10, 100], [20, 200])
    found = InputCurve(np.array([120.0, 600]), np.array([2.0, 10]), rises_from=0).mean_convolution(frames, [4], rates)
    t, k = (np.array([frames.start, frames.end])[:, None] - 4) / 60, rates[:, None]
    area = t**2 / (2 * k) - t / k**2 - np.expm1(-k * t) / k**3
    np.testing.assert_allclose(found[0], (area[1] - area[0]) / (frames.duration / 60), rtol=1e-7)


def test_grid_search_equals_its_numpy_twin():
    rng = np.random.default_rng(0)
    integral, convolved, curves = rng.normal(size=(5, 12)), rng.normal(size=(5, 4, 12)), rng.normal(size=(37, 12))
    nodes = np.array([(i, j) for i in range(3) for j in range(i + 1, 5)])
    vascular = integral[nodes[:, 0]] - integral[nodes[:, 1]]
    total = vascular[:, None] + convolved[nodes[:, 1]]
    scales = 1 / np.linalg.norm(vascular, axis=-1), 1 / np.linalg.norm(total, axis=-1)
    cosine = np.einsum("nf,nkf,n,nk->nk", vascular, total, *scales)
    best = search_grid(integral @ curves.T, convolved @ curves.T, nodes, *scales, cosine).astype(int)
    errors = np.array(
        [[nnls(np.c_[v, t], y)[1] for v, ts in zip(vascular, total, strict=True) for t in ts] for y in curves]
    )
    np.testing.assert_allclose(errors[np.arange(37), best], errors.min(axis=1))


def test_descent_equals_scipy_least_squares():
    blood, curve = InputCurve(TIMES, bolus(TIMES), rises_from=0), noisy(CURVES[0], 0.01, 1)[0]

    def residual(p):
        flow, k1, k2, transit, delay = p
        arrived, left = blood.mean_integral(FAST_FRAMES, [delay, delay + transit])
        tissue = blood.mean_convolution(FAST_FRAMES, [delay + transit], np.array([k2]))[0, 0]
        return flow * (arrived - left) + k1 * tissue - curve

    twin, found = least_squares(residual, TRUTH[0]), fit(curve)
    errors = np.sqrt(np.diag(np.linalg.inv(twin.jac.T @ twin.jac)) * 2 * twin.cost / 85)
    np.testing.assert_allclose(parameters(found), twin.x, rtol=2e-3)
    np.testing.assert_allclose([found.flow_se, found.k1_se], errors[:2], rtol=0.02)
    assert found.fit_se == pytest.approx(np.sqrt(2 * twin.cost / 85), rel=1e-4)


def test_standard_errors_are_the_spread_over_repeats():
    found = fit(noisy(CURVES[0], 0.003, 600))
    assert found.flow_se.mean() == pytest.approx(found.flow.std(), rel=0.12)
    assert found.k1_se.mean() == pytest.approx(found.k1.std(), rel=0.12)


def test_k1_stays_between_0_and_flow():
    outside = np.array([flow_curve(0.3, 0.9, 0.3, 6, 2), flow_curve(1, -0.1, 0.3, 6, 2)])
    found = fit(np.r_[outside, noisy(CURVES[1], 0.3, 200)])
    assert (found.k1 >= 0).all() and (found.k1 <= found.flow).all()
    assert found.k1[0] == found.flow[0] and found.k1[1] == 0 and (found.flags[:2] & 2).all()
    assert np.mean(found.flags[2:] > 0) > 0.9


def test_ranges_allow_a_negative_delay_and_fix_a_parameter():
    late = pb.fit_aath(CURVES[0], TIMES + 7, bolus(TIMES), FAST_FRAMES, delay_range=(-10, 0))
    np.testing.assert_allclose(parameters(late), TRUTH[0] - [0, 0, 0, 0, 7], rtol=0.01)
    fixed = fit(CURVES[0], delay_range=(1.37, 1.37), transit_range=(5.13, 5.13), k2_range=(0.27, 0.27))
    np.testing.assert_allclose(parameters(fixed), TRUTH[0], rtol=0.002)
    assert fixed.flags == 0
    assert fit(CURVES[0], transit_range=(7, 16)).flags == 6


def test_bad_curves_give_nan_and_a_flag():
    found = fit(np.array([[CURVES[0], np.nan * CURVES[0]], [0 * CURVES[0], -1 - CURVES[0]]]))
    np.testing.assert_array_equal(found.flags, [[0, 1], [1, 6]])
    np.testing.assert_allclose(found.flow, [[0.6, np.nan], [np.nan, 0]], rtol=0.01)
    assert fit(np.zeros(90)).flags == 1


def test_an_input_that_missed_the_rise_warns():
    with pytest.warns(pb.InputWarning, match="already high"):
        pb.fit_aath(CURVES[0], TIMES[56:], bolus(TIMES[56:]), FAST_FRAMES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"input_times": TIMES / 60}, "give its times in seconds"),
        ({"input_times": TIMES[::-1]}, "must increase"),
        ({"input_times": TIMES[1:]}, "a value for each"),
        ({"input_values": 0 * TIMES}, "no activity"),
        ({"weights": np.arange(90) < 5}, "too few frames"),
        ({"transit_range": (0, 4)}, "transit_range must be"),
    ],
)
def test_refuses(change, message):
    arguments = {"curves": CURVES, "input_times": TIMES, "input_values": bolus(TIMES), "frames": FAST_FRAMES}
    with pytest.raises(pb.InputError, match=message):
        pb.fit_aath(**arguments | change)
