"""Patlak, Logan and MRTM2."""

import csv
from pathlib import Path

import numpy as np
import pytest
from kinetic_truth import K2PRIME, SLOW_FRAMES, binding_curve, bolus, frame_means

import pgdk_bridge as pb
from pgdk_bridge.fitting.tables.curves import read_curves

TIMES = np.r_[0:180:1.0, 180:5401:30.0]
SAMPLES = (TIMES, bolus(TIMES))
IMAGE_DERIVED = (SLOW_FRAMES, frame_means(SLOW_FRAMES, step=0.1))
REFERENCE = binding_curve(1, 0)


def two_tissues(k1, k2, k3, k4):
    root = np.sqrt((k2 + k3 + k4) ** 2 - 4 * k2 * k4)
    slow = (k2 + k3 + k4 - root) / 2
    fast = (k2 + k3 + k4 + root) / 2

    def response(t):
        return k1 / root * ((k3 + k4 - slow) * np.exp(-slow * t / 60) + (fast - k3 - k4) * np.exp(-fast * t / 60))

    return frame_means(SLOW_FRAMES, response, step=0.1)


TRAPPED_RATES = np.array([(0.1, 0.15, 0.08, 0), (0.6, 1.2, 0.1, 0), (0.05, 0.3, 0.02, 0)])
TRAPPED = np.array([two_tissues(*rates) for rates in TRAPPED_RATES])
KI = [k1 * k3 / (k2 + k3) for k1, k2, k3, _ in TRAPPED_RATES]
REVERSIBLE_RATES = np.array([(0.3, 0.2, 0.1, 0.15), (0.4, 0.35, 0.3, 0.12), (0.15, 0.1, 0.02, 0.2)])
REVERSIBLE = np.array([two_tissues(*rates) for rates in REVERSIBLE_RATES])
VT = [k1 / k2 * (1 + k3 / k4) for k1, k2, k3, k4 in REVERSIBLE_RATES]
R1, BP = np.array([(1.1, 3.0), (0.8, 0.5), (1.3, 12.0)]).T
BINDING = np.array([binding_curve(*pair) for pair in zip(R1, BP, strict=True)])


def patlak(curves, *, t_star=1800, **options):
    return pb.fit_patlak(curves, *SAMPLES, SLOW_FRAMES, t_star=t_star, **options)


def logan(curves, *, t_star=1800, **options):
    return pb.fit_logan(curves, *SAMPLES, SLOW_FRAMES, t_star=t_star, **options)


def mrtm2(curves, *, k2prime=K2PRIME, **options):
    return pb.fit_mrtm2(curves, REFERENCE, SLOW_FRAMES, k2prime=k2prime, **options)


each_model = pytest.mark.parametrize(
    ("fit", "curves", "name", "truth"),
    [(patlak, TRAPPED, "ki", KI), (logan, REVERSIBLE, "vt", VT), (mrtm2, BINDING, "bp", BP)],
    ids=["patlak", "logan", "mrtm2"],
)
each_blood_model = pytest.mark.parametrize("fit", [pb.fit_patlak, pb.fit_logan])


@each_model
def test_noise_free_curves_give_the_truth(fit, curves, name, truth):
    found = fit(curves)
    np.testing.assert_allclose(getattr(found, name), truth, rtol=0.01)
    assert not found.flags.any()


def test_an_image_derived_input_gives_the_truth():
    np.testing.assert_allclose(pb.fit_patlak(TRAPPED, *IMAGE_DERIVED, SLOW_FRAMES, t_star=1800).ki, KI, rtol=0.01)
    np.testing.assert_allclose(pb.fit_logan(REVERSIBLE, *IMAGE_DERIVED, SLOW_FRAMES, t_star=1800).vt, VT, rtol=0.01)


def test_patlak_needs_only_the_late_frames_and_recovers_its_intercept():
    late = pb.Frames(SLOW_FRAMES.start[-6:], SLOW_FRAMES.duration[-6:])
    area = frame_means(late, lambda t: np.ones_like(t), step=0.1)
    curve = 0.02 * area + 0.4 * frame_means(late, step=0.1)
    found = pb.fit_patlak(curve, *SAMPLES, late, t_star=0)
    np.testing.assert_allclose([found.ki, found.intercept], [0.02, 0.4], rtol=0.01)
    np.testing.assert_allclose(found.fitted, curve, rtol=1e-3)


@pytest.mark.parametrize("t_star", [0, 1200])
def test_mrtm2_estimates_k2prime_beside_curves_like_the_reference(t_star):
    found = mrtm2(np.r_[BINDING, [REFERENCE] * 5], k2prime=None, t_star=t_star)
    assert found.k2prime == pytest.approx(K2PRIME, rel=0.02)
    assert found.k2prime_curves == 3
    np.testing.assert_allclose(found.bp, np.r_[BP, np.zeros(5)], rtol=0.01, atol=1e-3)
    np.testing.assert_allclose(found.r1[:3], R1, rtol=0.03)


@each_model
def test_a_bad_voxel_gives_nan_and_a_flag(fit, curves, name, truth):
    image = np.tile(curves[0], (2, 2, 1))
    image[0, 0, -2] = np.nan
    image[0, 1, -1] = np.inf
    image[1, 0] = 0
    found = fit(image)
    np.testing.assert_allclose(getattr(found, name), [[np.nan, np.nan], [np.nan, truth[0]]], rtol=0.01)
    assert found.flags.tolist() == [[1, 1], [1, 0]]


def test_logan_cannot_divide_by_an_empty_frame():
    curves = REVERSIBLE.copy()
    curves[0, -3] = 0
    found = logan(curves)
    assert np.isnan(found.vt).tolist() == [True, False, False]
    assert found.flags.tolist() == [1, 0, 0]


@each_model
def test_a_frame_without_weight_has_no_say(fit, curves, name, truth):
    weights = SLOW_FRAMES.duration.copy()
    weights[[20, 33]] = 0
    spoilt = curves.copy()
    spoilt[:, 20] = np.nan
    spoilt[:, 33] = 1e6
    np.testing.assert_allclose(getattr(fit(spoilt, weights=weights), name), truth, rtol=0.015)


def test_a_gap_between_frames_is_bridged():
    kept = np.delete(np.arange(len(SLOW_FRAMES)), [27, 28])
    frames = pb.Frames(SLOW_FRAMES.start[kept], SLOW_FRAMES.duration[kept])
    np.testing.assert_allclose(pb.fit_logan(REVERSIBLE[:, kept], *SAMPLES, frames, t_star=1800).vt, VT, rtol=0.015)


@each_model
def test_standard_errors_are_near_the_spread(fit, curves, name, truth):
    # Patlak's weights are those of its points, which are tissue over plasma.
    level = 0.5 * np.interp(SLOW_FRAMES.mid, *SAMPLES) if fit is patlak else 4
    noise = np.random.default_rng(0).normal(size=(2000, len(SLOW_FRAMES))) * level / np.sqrt(SLOW_FRAMES.duration)
    found = fit(curves[1] + noise)
    assert np.mean(getattr(found, f"{name}_se")) == pytest.approx(np.std(getattr(found, name)), rel=0.35)


@each_model
def test_pure_noise_is_flagged(fit, curves, name, truth):
    noise = np.random.default_rng(0).normal(size=(200, len(SLOW_FRAMES)))
    assert np.mean(fit(noise).flags > 0) > 0.7


@each_model
def test_t_star_is_checked(fit, curves, name, truth):
    with pytest.raises(pb.InputError, match=r"too few frames after t\*.* leaves 2; .* at most 4650 s"):
        fit(curves, t_star=4700)
    with pytest.raises(pb.InputError, match="t_star must be"):
        fit(curves, t_star=np.nan)
    with pytest.warns(pb.InputWarning, match="for 20 minutes give 1200"):
        fit(curves, t_star=20)


@each_blood_model
def test_the_input_must_cover_the_frames(fit):
    def fit_with(is_kept, values=SAMPLES[1]):
        return fit(TRAPPED, TIMES[is_kept], values[is_kept], SLOW_FRAMES, t_star=1800)

    with pytest.raises(pb.InputError, match="the input ends at 3600 s, but the frames run to 5400 s"):
        fit_with(TIMES <= 3600)
    with pytest.warns(pb.InputWarning, match="held at its last value"):
        fit_with(TIMES <= 5100)
    with pytest.warns(pb.InputWarning, match="without the bolus"):
        fit_with(TIMES >= 600)
    with pytest.raises(pb.InputError, match="holds no activity"):
        fit_with(TIMES >= 0, 0 * TIMES)


def test_a_late_start_is_a_warning_where_the_tissue_is_integrated():
    late = pb.Frames(SLOW_FRAMES.start[-12:], SLOW_FRAMES.duration[-12:])
    with pytest.warns(pb.InputWarning, match="starts at 1800 s"):
        pb.fit_logan(REVERSIBLE[:, -12:], *SAMPLES, late, t_star=1800)
    with pytest.warns(pb.InputWarning, match="starts at 1800 s"):
        pb.fit_mrtm2(BINDING[:, -12:], REFERENCE[-12:], late, k2prime=K2PRIME)


@pytest.mark.filterwarnings("ignore:the input ends at 2430 s")
@pytest.mark.parametrize(("model", "n_rows"), [("patlak", 12), ("logan", 12), ("mrtm2", 78)])
def test_agrees_with_kinfitr(shared, model, n_rows):
    """The values are from kinfitr 0.9.1: Patlakplot, Loganplot and mrtm2, with t* as a time.

    It was given the frames' durations, and for mrtm2 those as weights. The mouse's last blood sample was repeated at
    the end of the scan, and its parent fraction was 1.
    """
    folder = shared / "data/kinetics"
    lines = Path(__file__).with_name("kinfitr_values.tsv").read_text().splitlines()
    rows = [row for row in csv.DictReader(lines, delimiter="\t") if row["model"] == model]
    assert len(rows) == n_rows
    arterial = np.loadtxt(folder / "gpl/mouse_fdg_arterial.tsv", skiprows=1).T
    tables = {name: read_curves(folder / f"{name}.tsv") for name in {row["table"] for row in rows}}
    for row in rows:
        table = tables[row["table"]]
        curve = table.values[table.names.index(row["region"])]
        t_star = float(row["t_star"])
        if model == "patlak":
            found = pb.fit_patlak(curve, *arterial, table.frames, t_star=t_star).ki
        elif model == "logan":
            found = pb.fit_logan(curve, *arterial, table.frames, t_star=t_star).vt
        else:
            found = pb.fit_mrtm2(curve, table.values[0], table.frames, k2prime=float(row["k2prime"]), t_star=t_star).bp
        assert found == pytest.approx(float(row["value"]), rel=0.02), row
