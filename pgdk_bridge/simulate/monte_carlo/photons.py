"""Photon pairs, from their annihilation to the two crystals that count them."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numba import njit

from ...core.threads import side_by_side
from ...operators.blur import FWHM_PER_SIGMA
from ...scanners.cylindrical.geometry import BlockScanner
from .compton import ANNIHILATION_KEV, Vector, any_direction
from .detector import Detector, crystal_hit
from .matter import follow, holds, layers_of, shapes_of
from .phantom import SolidPhantom
from .physics import Physics

LIGHT_MM_PER_PS = 0.299792458
# The columns of traced pairs: both crystals, the first photon's arrival less the second's in ps, and how many times
# the two have scattered in all.
FIRST, SECOND, TIME_DIFFERENCE, ORDER = range(4)
_DECAYS_PER_PIECE = 1 << 18


class _Response(NamedTuple):
    """`Physics` as the compiled loop takes it. Widths are sigmas, and that of the energy holds at 511 keV."""

    blur: float
    energy_sigma: float
    window_low: float
    window_high: float
    time_sigma: float


def photopeak_share(physics: Physics) -> float:
    """The share of unscattered photons whose measured energy lies in the window."""
    if physics.energy_resolution == 0:
        return 1.0
    measured = NormalDist(ANNIHILATION_KEV, physics.energy_resolution * ANNIHILATION_KEV / FWHM_PER_SIGMA)
    return measured.cdf(physics.energy_window[1]) - measured.cdf(physics.energy_window[0])


class Tracer:
    """Traces the decays of a phantom's regions in a scanner, with Compton scatter of every order."""

    def __init__(self, phantom: SolidPhantom, scanner: BlockScanner, physics: Physics) -> None:
        self.detector = Detector.of(scanner)
        self.layers = layers_of(phantom)
        self._sources = shapes_of(phantom.regions)
        self._largest_time_difference = np.inf if physics.timing_resolution is None else physics.largest_time_difference
        low, high = map(float, physics.energy_window)
        energy_sigma = physics.energy_resolution * ANNIHILATION_KEV / FWHM_PER_SIGMA
        self._response = _Response(
            blur=physics.blur / FWHM_PER_SIGMA,
            energy_sigma=energy_sigma,
            window_low=low,
            window_high=high,
            time_sigma=(physics.timing_resolution or 0) / FWHM_PER_SIGMA,
        )

    def pairs(self, region: int, n_decays: int, rng: np.random.Generator) -> np.ndarray:
        """The coincidences of `n_decays` that are uniform in a region, less those in parts that a later one covers.

        They are int32 with the columns `FIRST`, `SECOND`, `TIME_DIFFERENCE` and `ORDER`. Each piece of the work gets a
        generator of its own, so the result is the same on any number of threads.
        """

        def trace_piece(piece: tuple[int, np.random.Generator]) -> np.ndarray:
            pairs = _trace(*piece, self._sources[region:], self.layers, self.detector, self._response)
            is_counted = self.detector.in_coincidence(pairs[:, FIRST], pairs[:, SECOND])
            is_counted &= np.abs(pairs[:, TIME_DIFFERENCE]) <= self._largest_time_difference
            return pairs.compress(is_counted, 0)

        sizes = [min(_DECAYS_PER_PIECE, n_decays - done) for done in range(0, n_decays, _DECAYS_PER_PIECE)]
        pieces = zip(sizes, rng.spawn(len(sizes)), strict=True)
        return np.concatenate([np.empty((0, 4), np.int32), *side_by_side(trace_piece, pieces)])


@njit(cache=True, nogil=True, error_model="numpy")
def _trace(
    n_decays: int,
    rng: np.random.Generator,
    sources: np.ndarray,
    layers: np.ndarray,
    detector: Detector,
    response: _Response,
) -> np.ndarray:
    """The pairs of which both photons are detected, from decays in `sources[0]` that no other source covers."""
    pairs = np.empty((n_decays, 4), np.int32)
    n_detected = 0
    efficiency = detector.efficiency.ravel()
    for _ in range(n_decays):
        point = _point_in(sources[0], rng)
        if _is_covered(point, sources):
            continue
        blur = response.blur
        point = (rng.normal(point[0], blur), rng.normal(point[1], blur), rng.normal(point[2], blur))
        direction = any_direction(rng)
        path_difference = 0.0
        order = 0
        for side in (FIRST, SECOND):
            # The error of its measured energy is drawn first, so a photon is given up once it cannot be counted.
            error = rng.normal(0, response.energy_sigma)
            lowest_energy = _energy_measured_as(response.window_low, error)
            photon = follow(point, direction, layers, lowest_energy, rng)
            if not lowest_energy <= photon.energy <= _energy_measured_as(response.window_high, error):
                break
            crystal, last_flight = crystal_hit(photon.point, photon.direction, detector)
            if crystal < 0 or rng.random() >= efficiency[crystal]:
                break
            pairs[n_detected, side] = crystal
            path_difference += (photon.path + last_flight) * (1 if side == FIRST else -1)
            order += photon.order
            direction = (-direction[0], -direction[1], -direction[2])
        else:
            measured = rng.normal(path_difference / LIGHT_MM_PER_PS, response.time_sigma)
            pairs[n_detected, TIME_DIFFERENCE] = round(measured)
            pairs[n_detected, ORDER] = order
            n_detected += 1
    return pairs[:n_detected]


@njit(cache=True, error_model="numpy")
def _point_in(shape: np.record, rng: np.random.Generator) -> Vector:
    while True:
        point = (
            shape.centre[0] + shape.radii[0] * (2 * rng.random() - 1),
            shape.centre[1] + shape.radii[1] * (2 * rng.random() - 1),
            shape.centre[2] + shape.radii[2] * (2 * rng.random() - 1),
        )
        if holds(shape, point):
            return point


@njit(cache=True, error_model="numpy")
def _is_covered(point: Vector, sources: np.ndarray) -> bool:
    later = 1
    while later < len(sources) and not holds(sources[later], point):
        later += 1
    return later < len(sources)


@njit(cache=True, error_model="numpy")
def _energy_measured_as(measured: float, error: float) -> float:
    """The true energy E for which E + `error` x sqrt(E / 511 keV) is `measured`."""
    half_slope = error / (2 * math.sqrt(ANNIHILATION_KEV))
    return (math.sqrt(half_slope * half_slope + measured) - half_slope) ** 2
