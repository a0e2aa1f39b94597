"""Noise must move neither the shared k2' nor a region's mean in a map."""

from functools import cache

import numpy as np
import pytest
from console_brain import NO_NOISE, console_image, striatal_bp
from kinetic_truth import SLOW_FRAMES, binding_curve, bolus
from matplotlib.figure import Figure
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.kinetics.model import FitProblem, ModelInput, Voxels
from pgdk_bridge.kinetics.registry import kinetic_models

K2PRIME = 0.05
LABELS = np.zeros((24, 24, 16), int)
LABELS[:5] = 1
LABELS[11:19, 8:16, 4:12] = 2
CURVES = np.array([binding_curve(1, bp, K2PRIME) for bp in (0.1, 0, 1.3)])
MODELS = {"srtm2": pb.fit_srtm2, "mrtm2": pb.fit_mrtm2}
console = cache(console_image)


def noisy(curves, level, seed=0):
    """C-11's noise, which is `level` of the reference in the last frame."""
    deviation = np.sqrt(np.abs(curves) * 2 ** (SLOW_FRAMES.mid / 1223.4) / SLOW_FRAMES.duration)
    deviation *= level * CURVES[1, -1] / deviation[..., -1].mean()
    return curves + deviation * np.random.default_rng(seed).normal(size=curves.shape)


def prepared(model, image, *, atlas=None, blood=None, **options):
    labels = LABELS.ravel()
    problem = FitProblem(
        curves=image.reshape(len(labels), -1),
        frames=SLOW_FRAMES,
        weights=SLOW_FRAMES.duration,
        unit=None,
        input=blood or ModelInput(times=SLOW_FRAMES.mid, values=image[LABELS == 1].mean(0), is_sampled=False),
        is_in_input=labels == 1,
        is_whole_image=False,
        voxels=Voxels(np.argwhere(LABELS >= 0), np.ones(3)),
        regions=() if atlas is None else tuple(np.flatnonzero(atlas == label) for label in np.unique(atlas)),
    )
    return kinetic_models()[model].prepare(problem, kinetic_models()[model].options.parse(options))


def voxel_map(name, model, image, **options):
    fit = prepared(model, image, **options)
    return (fit.fit_voxels or fit.fit)(image.reshape(LABELS.size, -1))[name].reshape(LABELS.shape)


@pytest.mark.parametrize(("model", "has_atlas"), [("srtm2", True), ("mrtm2", False)])
@pytest.mark.parametrize("tracer", ["slow", "fast"])
def test_regional_bp_of_a_console_image_is_that_without_noise(tracer, model, has_atlas, tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    expected = striatal_bp(console(tracer, NO_NOISE), model, tmp_path, has_atlas=has_atlas)
    for counts in (3e7, 1e7, 4e6):
        found = striatal_bp(console(tracer, counts), model, tmp_path, has_atlas=has_atlas)
        np.testing.assert_allclose(found, expected, rtol=0.1)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("atlas", [LABELS, LABELS == 1, None], ids=["atlas", "coarse atlas", "no atlas"])
@pytest.mark.parametrize("is_denoised", [False, True])
def test_k2prime_of_a_noisy_image(model, atlas, is_denoised):
    image = noisy(CURVES[LABELS], 0.6)
    if is_denoised:  # the noise that is left is shared among frames and among neighbours
        image = CURVES[LABELS] + ndimage.gaussian_filter(image - CURVES[LABELS], (1, 1, 1, 2))
    fit = prepared(model, image, atlas=atlas)
    assert fit.settings["k2prime"] == pytest.approx(K2PRIME, rel=0.08)
    assert fit.fit(image[LABELS == 2].mean(0))["bp"] == pytest.approx(1.3, rel=0.06)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("n_curves", "level"), [(250, 0.3), (8000, 0.6)])
def test_k2prime_of_noisy_curves_without_places(model, n_curves, level):
    curves = CURVES[np.where(np.arange(n_curves) % 5, 0, 2)]
    found = [MODELS[model](noisy(curves, level, seed), CURVES[1], SLOW_FRAMES).k2prime for seed in range(3)]
    assert np.mean(found) == pytest.approx(K2PRIME, rel=0.1)


def test_without_binding_only_the_results_that_hang_on_k2prime_are_flagged():
    image = np.array([binding_curve(0.7, 0, K2PRIME), CURVES[1], CURVES[1]])[LABELS]
    with pytest.warns(pb.InputWarning, match="no curve shows clear binding"):
        fit = prepared("srtm2", image, atlas=LABELS)
    assert fit.fit(CURVES[1:])["flags"].tolist() == [0, 4]


@pytest.mark.parametrize("model", MODELS)
def test_the_mean_of_a_bp_map_is_the_regions_bp(model):
    image = noisy(CURVES[LABELS], 1.5)
    found, plain = (voxel_map("bp", model, image, k2prime=K2PRIME, debias=debias) for debias in (True, False))
    assert found[LABELS == 2].mean() == pytest.approx(1.3, rel=0.08)
    assert found[LABELS == 0].mean() == pytest.approx(0.1, abs=0.02)
    np.testing.assert_allclose(plain, MODELS[model](image, image[LABELS == 1].mean(0), SLOW_FRAMES, k2prime=K2PRIME).bp)
    errors = voxel_map("bp_se", model, image, k2prime=K2PRIME)
    assert np.median(errors[LABELS == 0]) == pytest.approx(found[LABELS == 0].std(), rel=0.35)


def test_the_mean_of_a_vt_map_is_the_regions_vt():
    times = np.r_[0:180, 180:5401:30]
    blood = ModelInput(times=times, values=bolus(times), is_sampled=True)
    found = voxel_map("vt", "logan", noisy(CURVES[LABELS], 0.5), blood=blood, t_star=1500)
    assert found[LABELS == 2].mean() == pytest.approx(0.4 / K2PRIME * 2.3, rel=0.05)


def test_a_map_without_noise_is_the_plain_fit():
    found = voxel_map("bp", "srtm2", CURVES[LABELS], k2prime=K2PRIME)
    np.testing.assert_allclose(found, np.array([0.1, 0, 1.3])[LABELS], atol=0.005)
