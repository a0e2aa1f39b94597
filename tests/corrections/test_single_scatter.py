"""The simulation against integrals that are known in closed form, for a ball of water in a ring."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm, qmc

from pgdk_bridge import Grid, InputError
from pgdk_bridge.corrections.scatter import compton
from pgdk_bridge.corrections.scatter.body import Body
from pgdk_bridge.corrections.scatter.coarse_images import components
from pgdk_bridge.corrections.scatter.detectors import CoarseDetectors
from pgdk_bridge.corrections.scatter.rates import ScatterRates
from pgdk_bridge.corrections.scatter.scaling import ExpectedCounts, Measurement, scale
from pgdk_bridge.corrections.scatter.single_scatter import SingleScatter
from pgdk_bridge.operators.providers import best_provider

RADIUS = 300.0
MU = 0.0096
WATER = (np.array([20.0, -10.0, 0.0]), 90.0)  # centre and radius
SOURCE = (np.array([50.0, 10.0, 5.0]), 45.0)
WINDOW = compton.EnergyWindow(400, 650, 0.15)
TOF_SIGMA = 20.0
# Angle and z of both ends: through the source, across it, oblique, and beside the water on either side.
LORS = [(0.1, 0, 3.2, 0), (1.4, 20, 4.9, -30), (2.3, -90, 5.6, 70), (0.5, 0, 2.7, 10), (3.5, 40, 6.2, 40)]


def on_ring(angle, z, radius=RADIUS):
    return np.stack(np.broadcast_arrays(radius * np.cos(angle), radius * np.sin(angle), z), -1).astype(float)


def ring_of_crystals():
    return on_ring(np.linspace(0, 2 * np.pi, 400, endpoint=False)[:, None], np.linspace(-120, 120, 40)).reshape(-1, 3)


def ball_on(grid, ball):
    """The share of each voxel that lies in the ball."""
    offsets = qmc.Sobol(3, seed=0).random(32) - 0.5
    centres = np.moveaxis(np.indices(grid.shape), 0, -1)
    inside = [
        np.linalg.norm((centres + o) * grid.voxel_size + grid.origin - ball[0], axis=-1) < ball[1] for o in offsets
    ]
    return np.mean(inside, 0, dtype=np.float32)


def chord(points, directions, ball):
    """Where rays enter and leave a ball, in mm from their start."""
    along = ((ball[0] - points) * directions).sum(1)
    half = np.sqrt(np.maximum(ball[1] ** 2 - ((ball[0] - points) ** 2).sum(1) + along**2, 0))
    return np.maximum(along - half, 0), np.maximum(along + half, 0)


def klein_nishina(cosine, kev=511.0):
    kept = 1 / (1 + kev / 511 * (1 - cosine))
    return kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2


def integrated_cross_section(kev):
    return 2 * np.pi * quad(klein_nishina, -1, 1, args=(kev,))[0]


def by_quadrature(first, second):
    """The scatter between two points of the ring, and the mean and spread of its TOF position toward the second."""
    points = WATER[0] + (2 * qmc.Sobol(3, seed=1).random(1 << 15) - 1) * WATER[1]
    volume = (2 * WATER[1]) ** 3 / len(points)
    points = points[np.linalg.norm(points - WATER[0], axis=1) < WATER[1]]
    energies = np.linspace(170, 511, 12)
    rises = [integrated_cross_section(kev) / integrated_cross_section(511) for kev in energies]

    def ray(start, end):
        distance = np.linalg.norm(end - start, axis=-1)
        direction = (end - start) / distance[..., None]
        return direction, distance, direction[..., :2] @ end[:2] / RADIUS

    def accepted(kev):
        sigma = 0.15 * np.sqrt(511 * kev) / 2.355
        return norm.cdf(650, kev, sigma) - norm.cdf(400, kev, sigma)

    moments = np.zeros(3)
    for a, b, sign in ((first, second, 1), (second, first, -1)):
        (to_a, r_a, cos_a), (to_b, r_b, cos_b) = ray(points, a), ray(points, b)
        cosine = -(to_a * to_b).sum(1)
        kev = 511 / (2 - cosine)
        enter, leave = chord(points, to_a, SOURCE)
        paths = chord(points, to_a, WATER)[1] + np.interp(kev, energies, rises) * chord(points, to_b, WATER)[1]
        counts = MU * volume * klein_nishina(cosine) / integrated_cross_section(511) * accepted(kev) / accepted(511)
        counts *= cos_a * cos_b / (r_a * r_b) ** 2 * (leave - enter) * np.exp(-MU * paths)
        emitted = (enter + leave) / 2
        position = sign * ((r_a - emitted) - (emitted + r_b)) / 2
        moments += [counts.sum(), counts @ position, counts @ (position**2 + (leave - enter) ** 2 / 12)]
    _, length, cos_second = ray(first, second)
    mean = moments[1] / moments[0]
    spread = np.sqrt(moments[2] / moments[0] - mean**2 + TOF_SIGMA**2)
    return moments[0] * length**2 / (cos_second * ray(second, first)[2]), mean, spread


@pytest.fixture(scope="module")
def ball():
    detectors = CoarseDetectors(ring_of_crystals())
    fine = Grid((48, 48, 40), 5.0)
    body = Body.of(MU * ball_on(fine, WATER), fine, fine, detectors)
    start, end = (on_ring(*np.array(LORS)[:, columns].T) for columns in ([0, 1], [2, 3]))
    # Only the detectors around these LORs, to save time.
    n_angles, n_rings = detectors.shape
    angles = np.arange(len(detectors)) // n_rings
    is_wanted = np.zeros((len(detectors),) * 2, bool)
    for a, b in zip(detectors.angle_index(start), detectors.angle_index(end), strict=True):
        is_wanted |= ((angles - a + 2) % n_angles < 4)[:, None] & ((angles - b + 2) % n_angles < 4)
    simulation = SingleScatter(body, detectors, WINDOW, is_wanted | is_wanted.T, 1024, np.random.default_rng(0))
    expected = np.array([by_quadrature(a, b) for a, b in zip(start, end, strict=True)])
    return detectors, simulation, ball_on(body.grid, SOURCE)[..., None], start, end, expected


def test_cross_sections_are_klein_and_nishinas():
    for kev in (170, 350, 511):
        assert compton.cross_section(kev / 511) == pytest.approx(integrated_cross_section(kev))
    assert 2 * np.pi * quad(compton.deflection_density, -1, 1)[0] == pytest.approx(1)


def test_the_scatter_of_a_ball_is_the_integral_over_it(ball):
    detectors, simulation, source, start, end, expected = ball
    rates = ScatterRates(detectors, simulation.totals(source, 0), np.array([[1.0], [3.0]]))
    np.testing.assert_allclose(rates.at(0, start, end), expected[:, 0], atol=0.04 * expected[:, 0].max())
    np.testing.assert_allclose(rates.at(1, end, start), 3 * rates.at(0, start, end), rtol=1e-5)
    in_sinogram = rates.in_sinogram(0, np.stack([start[:, :2], end[:, :2]]), np.stack([start[:, 2], end[:, 2]]))
    np.testing.assert_allclose(np.diag(in_sinogram), rates.at(0, start, end), rtol=1e-4)


def test_the_scatter_of_a_ball_arrives_when_its_paths_say(ball):
    if best_provider().name == "portable":
        pytest.skip("the portable fallback has no time of flight")
    detectors, simulation, source, start, end, expected = ball
    spectrum = simulation.tof_spectrum(TOF_SIGMA)
    rates = ScatterRates(detectors, simulation.spectra(source, 0, spectrum), np.ones((1, 1)), spectrum)
    middles = np.arange(-395.0, 400, 10)
    ones = np.ones(len(start))
    in_bins = np.stack([rates.in_tof_bins(0, start, end, (m - 5) * ones, (m + 5) * ones) for m in middles], -1)
    total = in_bins.sum(1)
    mean = in_bins @ middles / total
    np.testing.assert_allclose(total, expected[:, 0], atol=0.04 * expected[:, 0].max())
    np.testing.assert_allclose(total, rates.at(0, start, end), rtol=0.01)
    assert np.ptp(expected[:, 1]) > 50
    np.testing.assert_allclose(mean, expected[:, 1], atol=3)
    np.testing.assert_allclose(np.sqrt(in_bins @ middles**2 / total - mean**2), expected[:, 2], rtol=0.15)


def test_coarse_detectors_follow_a_square_of_panels():
    across, z = (each.ravel() for each in np.meshgrid(np.linspace(-99, 99, 60), np.linspace(0, 80, 20)))
    wall = np.full_like(z, 100)
    sides = [(wall, across), (-wall, across), (across, wall), (across, -wall)]
    detectors = CoarseDetectors(np.concatenate([np.column_stack([x, y, z]) for x, y in sides]))
    np.testing.assert_allclose(np.abs(detectors.positions[:, :2]).max(1), 100, atol=3)
    on_first_wall = (detectors.positions[:, 0] > 0) & (np.abs(detectors.positions[:, 1]) < 60)
    assert (detectors.normals[on_first_wall, 0] > 0.99).all()


@pytest.mark.parametrize("kind", ["insert", "axis along x"])
def test_crystals_that_form_no_surface_around_z_are_refused(kind):
    ring = ring_of_crystals()
    with pytest.raises(InputError, match="one surface around the z axis"):
        CoarseDetectors(np.concatenate([ring, ring * [0.3, 0.3, 1]]) if kind == "insert" else ring[:, ::-1])


def test_components_keep_a_brief_frame_that_is_like_no_other():
    rng = np.random.default_rng(0)
    organs = np.zeros((20, 20, 20, 3), np.float32)
    organs[2:6, 2:6, 2:6, 0] = organs[10:18, 4:16, 4:16, 1] = organs[3:8, 12:18, 10:18, 2] = 1
    curves = np.vstack([[0.01, 0, 0], np.column_stack([np.zeros(19), rng.random((19, 2))]), [0, 0, 0]])
    images = organs @ curves.T.astype(np.float32)
    found, weights = components(images, np.array([3e3] + [1e6] * 19 + [0]))
    assert found.shape[-1] == 3
    np.testing.assert_allclose(found @ weights.T, images, atol=1e-4)


def scaled(counts, tail_counts, **keywords):
    """The scatter of frames in which the model has one scattered count per four trues, half of them in the tails."""
    ones = np.ones(len(counts))
    measured = Measurement(counts, tail_counts, tail_counts)
    scaling = scale(measured, ExpectedCounts(8 * ones, 2 * ones, ones), **{"knows_randoms": True} | keywords)
    return 2 * scaling.factors, scaling


def test_the_tails_give_the_scale_and_their_noise_stays_out_of_short_frames():
    counts = np.array([300.0] * 10 + [1e6] * 10)
    tails = np.random.default_rng(0).poisson(0.15 * counts).astype(float)
    assert np.abs(tails / counts / 0.15 - 1).max() > 0.15
    np.testing.assert_allclose(scaled(counts, tails)[0], 0.3 * counts, rtol=0.01)


def test_a_frame_whose_tails_differ_beyond_chance_gets_its_own_scale():
    counts = np.full(4, 1e6)
    tails = counts * [0.16, 0.12, 0.12, 0.12]
    np.testing.assert_allclose(scaled(counts, tails)[0], 2 * tails, rtol=0.005)


@pytest.mark.parametrize(("counts", "knows_randoms", "reason"), [(1e3, True, "too few"), (1e6, False, "randoms")])
def test_the_model_gives_the_scale_where_the_tails_cannot(counts, knows_randoms, reason):
    scatter, scaling = scaled(np.array([counts]), np.array([0.2 * counts]), knows_randoms=knows_randoms)
    assert scaling.tail_factor is None
    assert reason in scaling.reason
    assert scatter[0] / counts == pytest.approx(0.2)


@pytest.mark.parametrize("knows_randoms", [True, False])
def test_scatter_that_the_tails_rule_out_is_not_subtracted(knows_randoms):
    """Such are data that were corrected for scatter, or simulated without it."""
    scatter, scaling = scaled(np.array([1e5]), np.array([30.0]), knows_randoms=knows_randoms)
    assert scaling.are_empty
    assert scatter[0] == pytest.approx(60, rel=0.05)


def test_multiple_scatter_is_the_sum_over_the_orders_of_both_photons():
    per_photon = 1 + 0.2 + 0.2**2 / 4 + 0.2**3 / 36
    assert 1 + 0.4 + 0.4 * compton.multiple_per_single(0.4) == pytest.approx(per_photon**2, rel=1e-4)
