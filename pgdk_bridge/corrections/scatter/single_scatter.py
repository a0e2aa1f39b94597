"""Watson's single scatter simulation, between every two coarse detectors.

A pair is emitted on the line from a scatter point S to a detector A. One photon reaches A. The other is deflected at
S and reaches a detector B. Summed over the points, and over the two roles of the detectors,

    scatter = sum mu dV density(angle) acceptance(E') cos_A cos_B / (R_A^2 R_B^2) L_A exp(-M_A - k M_B)

L and M are the integrals of the activity and of mu from S to a detector at the distance R, and k is the rise of mu at
the lower energy E'. Divided by the pair's solid angle, this has the unit of a projection of the activity.

Multiple scatter is taken as single scatter of which one photon is deflected once more.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...core.grid import Grid
from ...operators.lines import LineProjector
from ...operators.providers import best_provider
from ...operators.providers.interface import TimeOfFlight
from .body import Body
from .compton import (
    ANNIHILATION_KEV,
    EnergyWindow,
    accepted_deflection,
    cross_section,
    deflection_density,
    energy_share,
)
from .detectors import CoarseDetectors

_N_COSINES = 4096
_NEAREST = 0.1  # of the radius: a point that is closer to a detector stands for a volume that mostly is not
_FINEST_TOF = 1 / 24  # of the body's reach; the scatter's own spread in time is wider
_N_SIGMAS = 3.0


@dataclass(frozen=True)
class TofSpectrum:
    """The frequencies in which a spread over TOF positions is held. A delay then is a factor, not a shift."""

    sigma: float  # the timing error, in mm
    reach: float  # of the body from the scanner's centre, in mm

    @property
    def period(self) -> float:
        """The TOF positions lie within half of this length, in mm, of the LOR's middle."""
        return 3 * self.reach + 2 * _N_SIGMAS * self.sigma

    @property
    def frequencies(self) -> np.ndarray:
        """In radians per mm, from 0 to where the timing error leaves nothing."""
        step = 2 * np.pi / self.period
        return np.arange(0, _N_SIGMAS / self.sigma + step, step, dtype=np.float32)


class SingleScatter:
    """The simulation for one body in one scanner, at `n_points` scatter points. It is linear in the activity.

    `is_wanted` is a symmetric mask of shape (detectors, detectors), with the pairs to compute.
    """

    def __init__(
        self,
        body: Body,
        detectors: CoarseDetectors,
        window: EnergyWindow,
        is_wanted: np.ndarray,
        n_points: int,
        rng: np.random.Generator,
    ) -> None:
        self._body = body
        self._grid = body.long_grid
        self._detectors = detectors
        self._is_wanted = is_wanted
        self._points, mu_volume = body.scatter_points(n_points, rng)
        self._centre = detectors.positions.mean(0)
        # These have the shape (detectors, points, ...).
        rays = detectors.positions[:, None] - self._points
        self._distances = np.linalg.norm(rays, axis=-1)
        self._directions = rays / np.maximum(self._distances, 1e-3)[..., None]
        self._directions_by_axis = np.ascontiguousarray(self._directions.swapaxes(1, 2))
        self._starts = _starts(self._points, self._directions, self._grid)
        self._to_detectors = LineProjector(self._starts, self._points + rays, self._grid)
        self._mu_integrals = self._to_detectors(body.long_mu)
        incidence = np.maximum(np.einsum("dpx,dx->dp", self._directions, detectors.normals), 0)
        self._solid_angles = incidence / np.maximum(self._distances, _NEAREST * detectors.radius) ** 2

        cosines = np.linspace(-1, 1, _N_COSINES + 1)
        share = energy_share(cosines)
        accepted = window.acceptance(ANNIHILATION_KEV * share) / window.acceptance(ANNIHILATION_KEV)
        self._deflected = (mu_volume * deflection_density(cosines) * accepted).astype(np.float32)
        self._mu_rise = (cross_section(share) / cross_section(1.0)).astype(np.float32)
        self._deflection = accepted_deflection(window)
        of_pairs = detectors.solid_angles()
        self._per_solid_angle = 1 / np.where(is_wanted & (of_pairs > 0), of_pairs, np.inf)

    def totals(self, images: np.ndarray, multiple: float) -> np.ndarray:
        """The scatter of images of shape (x, y, z, n) on the body's grid, as (detectors, detectors, n).

        `multiple` is the ratio of multiple to single scatter.
        """
        activity = self._to_detectors(self._body.lengthened(images))
        one_way = np.zeros((*self._is_wanted.shape, images.shape[-1]), np.float32)
        for detector, partners in enumerate(self._is_wanted):
            one_way[detector, partners] = self._chances(detector, partners) @ activity[detector]
        return self._table(one_way + one_way.swapaxes(0, 1), multiple)

    def tof_spectrum(self, tof_sigma: float) -> TofSpectrum:
        """The frequencies that this body needs, at this timing error in mm."""
        reach = float(np.linalg.norm(self._points - self._centre, axis=1).max())
        return TofSpectrum(max(tof_sigma, _FINEST_TOF * reach), reach)

    def spectra(self, images: np.ndarray, multiple: float, spectrum: TofSpectrum) -> np.ndarray:
        """The Fourier coefficients of the scatter's spread over TOF positions, as (detectors, detectors, f, n).

        Positions count from the LOR's middle toward the second detector. The first coefficient is the total.
        """
        images = self._body.lengthened(images)
        frequencies = spectrum.frequencies
        # A pair from s mm before the point seems to come from (R_A - R_B) / 2 - s.
        delays = _phases(frequencies[:, None, None] * self._distances / 2)
        one_way = np.zeros((*self._is_wanted.shape, len(frequencies), images.shape[-1]), np.complex64)
        for detector, partners in enumerate(self._is_wanted):
            activity, along_ray = self._activity_along_rays(detector, images, spectrum)
            emitted = np.tensordot(_phases(frequencies[:, None] * along_ray), activity, (1, 1))
            emitted *= delays[:, detector, :, None].conj()
            chances = self._chances(detector, partners)
            for frequency, delay in enumerate(delays):
                one_way[detector, partners, frequency] = (chances * delay[partners]) @ emitted[frequency]
        one_way += one_way.swapaxes(0, 1).conj()
        for frequency in range(len(frequencies)):
            one_way[:, :, frequency] = self._table(one_way[:, :, frequency], multiple)
        return one_way

    def _table(self, single: np.ndarray, multiple: float) -> np.ndarray:
        """From the counts of single scatter, of shape (detectors, detectors, n), to a table for interpolation."""
        counts = single + np.float32(multiple) * self._detectors.deflect(single, self._deflection)
        return self._detectors.sharpen(counts * self._per_solid_angle[..., None])

    def _chances(self, detector: int, partners: np.ndarray) -> np.ndarray:
        """All but the activity, where `detector` gets the unscattered photon, of shape (partners, points)."""
        incoming = -self._directions_by_axis[detector]
        cosines = np.einsum("bxp,xp->bp", self._directions_by_axis[partners], incoming)
        nearest = (cosines * (_N_COSINES / 2) + (_N_COSINES + 1) / 2).astype(np.intp)
        chances = np.exp(-self._mu_rise.take(nearest) * self._mu_integrals[partners])
        chances *= self._deflected.take(nearest)
        chances *= self._solid_angles[partners]
        chances *= self._solid_angles[detector] * np.exp(-self._mu_integrals[detector])
        return chances

    def _activity_along_rays(
        self, detector: int, images: np.ndarray, spectrum: TofSpectrum
    ) -> tuple[np.ndarray, np.ndarray]:
        """The activity toward a detector, blurred by the timing error, as (points, steps, n), and the steps in mm."""
        length = 2 * spectrum.reach
        n_steps = int(length / spectrum.sigma + 2 * _N_SIGMAS) | 1
        tof = TimeOfFlight(n_bins=n_steps, bin_width=spectrum.sigma, sigma=spectrum.sigma, n_sigmas=_N_SIGMAS)
        starts = self._starts[detector]
        middles = self._points + self._directions[detector] * np.float32(length / 2)
        activity = LineProjector(starts, 2 * middles - starts, self._grid, tof=tof)(images)
        return activity, length / 2 + (np.arange(n_steps, dtype=np.float32) - n_steps // 2) * spectrum.sigma


def _phases(angles: np.ndarray) -> np.ndarray:
    return (np.cos(angles) + 1j * np.sin(angles)).astype(np.complex64, copy=False)


def _starts(points: np.ndarray, directions: np.ndarray, grid: Grid) -> np.ndarray:
    """Where to tell the provider that rays start, so that on average their integrals begin at `points`."""
    main_axis = np.abs(directions).argmax(-1)
    along_main_axis = np.take_along_axis(directions, main_axis[..., None], -1)[..., 0]
    rising, falling = _surplus_planes(best_provider().description)
    surplus = np.where(along_main_axis > 0, rising, falling) * np.array(grid.voxel_size)[main_axis]
    return (points + directions * (surplus / np.maximum(np.abs(along_main_axis), 0.5))[..., None]).astype(np.float32)


@cache
def _surplus_planes(_provider: str) -> tuple[float, float]:
    """How many planes too many the provider sums on a ray that starts inside the image, going up and going down.

    Joseph's method takes whole planes, and libraries round differently. With coarse voxels that is several percent.
    """
    ones = np.ones((8, 3, 3), np.float32)
    start = np.zeros((16, 3))
    start[:, 0] = (np.arange(16) + 0.5) / 16 - 0.5
    grid = Grid(ones.shape, 1.0)
    rising, falling = (LineProjector(start, start + np.array([x, 0, 0]), grid)(ones).mean() - 4 for x in (10, -10))
    return float(rising), float(falling)
