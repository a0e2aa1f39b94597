"""The photon transport against closed forms, quadrature, tabulated values, and a plain NumPy twin."""

import numpy as np
import pytest
from scipy import integrate, stats

import pgdk_bridge as pb
from pgdk_bridge.core.threads import limited_threads
from pgdk_bridge.simulate.inveon.phantoms import rat
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.monte_carlo import compton, matter
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.phantom import Solid, SolidPhantom
from pgdk_bridge.simulate.monte_carlo.photons import FIRST, ORDER, SECOND, TIME_DIFFERENCE, Tracer, photopeak_share
from pgdk_bridge.simulate.monte_carlo.physics import Physics

SMALL = SCANNERS["small"]
ONE_FRAME = pb.Frames.parse("10")
ALONG_X = (1.0, 0.0, 0.0)
CENTRE = (0.0, 0.0, 0.0)


def energy_after(cosine, energy):
    return 1 / (1 / energy + (1 - cosine) / 511)


def klein_nishina(cosine, energy):
    """Per unit of the cosine, in units of 2 pi r_e^2."""
    ratio = energy_after(cosine, energy) / energy
    return ratio**2 * (ratio + 1 / ratio - (1 - cosine**2)) / 2


def total(energy):
    cosines, weights = np.polynomial.legendre.leggauss(24)
    return klein_nishina(cosines, np.asarray(energy, float)[..., None]) @ weights


def ball(radius, tissue="water", centre=CENTRE):
    return Solid(tissue, centre, (radius,) * 3)


def phantom_of(*regions, **options):
    return SolidPhantom(regions, ONE_FRAME, {region.tissue: np.ones(1) for region in regions}, **options)


def photons(phantom, start=CENTRE, n=20_000):
    rng = np.random.default_rng(1)
    layers = matter.layers_of(phantom)
    return [matter.follow(start, ALONG_X, layers, 1.0, rng) for _ in range(n)]


def assert_share(is_hit, expected, expected_from=np.inf):
    """Within 4 standard errors. `expected_from` is the number of draws behind an expectation that is itself drawn."""
    error = np.sqrt(expected * (1 - expected) * (1 / len(is_hit) + 1 / expected_from))
    assert np.mean(is_hit) == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize("energy", [50, 170, 350, 511])
def test_the_total_cross_section_is_the_integral_over_angles(energy):
    assert compton.cross_section(float(energy)) == pytest.approx(total(energy), rel=1e-8)


@pytest.mark.parametrize(("energy", "tabulated"), [(300.0, 0.1186), (400.0, 0.1061), (500.0, 0.09687)])
def test_water_attenuates_as_tabulated(energy, tabulated):
    # Hubbell and Seltzer's values in cm^2/g. They include the coherent scatter and absorption that are left out here.
    electrons_per_gram = 10 / 18.015 * 6.02214e23
    ours = 2 * np.pi * 2.81794e-13**2 * compton.cross_section(energy) * electrons_per_gram
    assert ours == pytest.approx(tabulated, rel=0.006)


@pytest.mark.parametrize("energy", [200.0, 511.0])
def test_angles_and_energies_follow_klein_nishina_and_compton(energy):
    rng = np.random.default_rng(0)
    incoming = (0.6, 0.0, -0.8)
    directions, energies = map(
        np.array, zip(*(compton.scatter(incoming, energy, rng) for _ in range(40_000)), strict=True)
    )
    np.testing.assert_allclose(np.linalg.norm(directions, axis=1), 1)
    cosines = directions @ incoming
    np.testing.assert_allclose(energies, energy_after(cosines, energy))
    knots = np.linspace(-1, 1, 2001)
    shares = integrate.cumulative_trapezoid(klein_nishina(knots, energy), knots, initial=0) / total(energy)
    assert stats.kstest(cosines, lambda cosine: np.interp(cosine, knots, shares)).pvalue > 0.001
    around = np.arctan2(directions[:, 1], directions @ (0.8, 0, 0.6))
    assert stats.kstest(around, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.001


def test_photons_leave_a_ball_unscattered_and_scattered_once_as_often_as_the_integrals_say():
    radius, mu = 100, 0.0096
    order = np.array([photon.order for photon in photons(phantom_of(ball(radius)), n=40_000)])

    def once(cosine, depth):
        way_out = np.sqrt(radius**2 - depth**2 * (1 - cosine**2)) - depth * cosine
        mu_after = mu * total(energy_after(cosine, 511)) / total(511)
        return mu * np.exp(-mu * depth) * klein_nishina(cosine, 511) / total(511) * np.exp(-mu_after * way_out)

    assert_share(order == 0, np.exp(-mu * radius))
    assert_share(order == 1, integrate.dblquad(once, 0, radius, -1, 1, epsabs=1e-4)[0])
    assert order.max() > 5


def test_layers_attenuate_each_with_its_own_mu_also_from_outside():
    body = Solid("water", CENTRE, (50, 30, 20), is_cylinder=True)
    phantom = phantom_of(body, inner_layers=((ball(18), 0.03), (ball(10), 0.0)))
    through = np.exp(-(64 * 0.0096 + 16 * 0.03))
    assert_share([photon.order == 0 for photon in photons(phantom, (-80.0, 0.0, 0.0))], through)
    layers = matter.layers_of(phantom)
    assert matter.transmission((-80.0, 0.0, 0.0), ALONG_X, layers) == pytest.approx(through)
    assert matter.transmission((30.0, 0.0, 0.0), (0.0, 0.0, 1.0), layers) == pytest.approx(np.exp(-40 * 0.0096))
    assert not any(photon.order for photon in photons(phantom, (51.0, 0.0, 0.0), n=200))
    mu_map = phantom.mu_map(pb.Grid((120, 1, 1), (1, 0.1, 0.1)))
    assert np.exp(-mu_map.sum()) == pytest.approx(through, rel=1e-4)


def twin_pairs(source, radius, mu, physics, efficiency, n, rng):
    """The order, both ends and the time difference of the pairs from a point in a ball, in the small scanner."""
    cosines = np.linspace(-1, 1, 101)

    def isotropic(n):
        vectors = rng.standard_normal((n, 3))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def one_side(direction):
        point, energy = np.tile(source, (n, 1)), np.full(n, 511.0)
        order, path, alive = np.zeros(n, int), np.zeros(n), np.arange(n)
        while len(alive):
            flight = rng.exponential(total(511) / total(energy[alive]) / mu)
            target = point[alive] + flight[:, None] * direction[alive]
            inside = np.linalg.norm(target, axis=1) < radius
            alive = alive[inside]
            point[alive] = target[inside]
            path[alive] += flight[inside]
            order[alive] += 1
            shares = klein_nishina((cosines[1:] + cosines[:-1]) / 2, energy[alive, None]).cumsum(1)
            step = (shares < rng.random((len(alive), 1)) * shares[:, -1:]).sum(1)
            cosine = rng.uniform(cosines[step], cosines[step + 1])[:, None]
            sideways = np.cross(direction[alive], isotropic(len(alive)))
            sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
            direction[alive] = cosine * direction[alive] + np.sqrt(1 - cosine**2) * sideways
            energy[alive] = energy_after(cosine[:, 0], energy[alive])
        normals = SMALL.normals[:: SMALL.crystals_around]
        outward = np.maximum(direction[:, :2] @ normals.T, 1e-12)
        flights = (SMALL.radius + SMALL.depth - point[:, :2] @ normals.T) / outward
        end = point + flights.min(1, keepdims=True) * direction
        block = flights.argmin(1)
        across = normals[block, 0] * end[:, 1] - normals[block, 1] * end[:, 0]
        column = np.floor(across / SMALL.pitch_around + 4).astype(int)
        ring = np.floor(np.clip(end[:, 2], -999, 999) / SMALL.pitch_along + 16).astype(int)
        measured = rng.normal(energy, physics.energy_resolution * np.sqrt(511 * energy) / 2.3548)
        seen = (column >= 0) & (column < 8) & (ring >= 0) & (ring < 32)
        seen &= (measured > physics.energy_window[0]) & (measured < physics.energy_window[1])
        seen &= rng.random(n) < efficiency[ring % 32, block * 8 + column % 8]
        return seen, block, ring, order, (path + flights.min(1)) / 0.29979

    direction = isotropic(n)
    seen, block, ring, order, time = np.stack([one_side(direction.copy()), one_side(-direction)], 1)
    counted = seen.all(0) & (np.abs((block[0] - block[1]) % 12 - 6) <= 3)
    return order.sum(0)[counted], block[:, counted], ring[:, counted], (time[0] - time[1])[counted]


def test_detected_pairs_of_every_order_are_those_of_the_numpy_twin():
    source, radius, mu, n = (14.0, -9.0, 6.0), 35, 0.03, 120_000
    physics = Physics(blur=0, energy_window=(250, 560), timing_resolution=0)
    tracer = Tracer(phantom_of(ball(radius), ball(0.01, "point", source), mu=mu), SMALL, physics)
    rng = np.random.default_rng(0)
    pairs = tracer.pairs(1, 8 * n, rng)
    order, block, ring, time = twin_pairs(source, radius, mu, physics, tracer.detector.efficiency, n, rng)
    for k in range(4):
        assert_share(np.arange(8 * n) < (pairs[:, ORDER] == k).sum(), (order == k).sum() / n, n)
    assert (order == 3).sum() > 300
    scattered = pairs[pairs[:, ORDER] > 0]
    own_ring, position = np.divmod(scattered[:, [FIRST, SECOND]].T, SMALL.per_ring)
    comparisons = [
        (own_ring.sum(0), ring.sum(0)),
        (np.diff(position // 8, axis=0)[0], np.diff(block, axis=0)[0]),
        (scattered[:, TIME_DIFFERENCE], np.round(time)),
    ]
    for ours, twins in comparisons:
        assert stats.ks_2samp(ours, twins[order > 0]).pvalue > 0.001


def test_a_window_of_one_fwhm_keeps_76_percent_of_each_photon():
    narrow = Physics(energy_window=(511 * 0.95, 511 * 1.05), energy_resolution=0.1)
    point = phantom_of(ball(0.1), mu=0)
    wide, kept = (len(Tracer(point, SMALL, p).pairs(0, 400_000, np.random.default_rng(0))) for p in (Physics(), narrow))
    assert photopeak_share(narrow) == pytest.approx(0.761, abs=0.001)
    assert kept / wide == pytest.approx(0.761**2, rel=0.015)


def test_the_nearer_crystal_is_reached_first_and_times_have_the_stated_resolution():
    source = (20.0, 5.0, -10.0)
    tracer = Tracer(phantom_of(ball(0.01, centre=source), mu=0), SMALL, Physics(blur=0, timing_resolution=200))
    pairs = tracer.pairs(0, 100_000, np.random.default_rng(0))
    ring, position = np.divmod(pairs[:, [FIRST, SECOND]], SMALL.per_ring)
    ways = np.linalg.norm(np.dstack([SMALL.positions[position], SMALL.ring_z[ring]]) - source, axis=2)
    errors = pairs[:, TIME_DIFFERENCE] - (ways[:, 0] - ways[:, 1]) / 0.29979
    assert 2.3548 * errors.std() == pytest.approx(200, rel=0.02)


def test_the_seed_alone_decides_the_events():
    tracer = Tracer(rat(ONE_FRAME), SMALL, Physics())
    pairs = tracer.pairs(0, 600_000, np.random.default_rng(3))
    with limited_threads(1):
        np.testing.assert_array_equal(tracer.pairs(0, 600_000, np.random.default_rng(3)), pairs)
    assert not np.array_equal(tracer.pairs(0, 600_000, np.random.default_rng(4))[:100], pairs[:100])


@pytest.mark.parametrize("share", [0, 0.5])
def test_scatter_can_be_scaled_to_a_share_of_the_trues(share):
    events = MonteCarloScan(rat(ONE_FRAME), SMALL, Physics(scatter=share), 1e5, 0).events(0)
    assert len(events.scattered) / len(events.trues) == pytest.approx(share, rel=0.05)
    assert len(events.prompts) == pytest.approx(1e5, rel=0.03)
