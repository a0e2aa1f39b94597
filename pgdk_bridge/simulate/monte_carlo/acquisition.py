"""A dynamic scan of a phantom, event by event: decay, attenuation, uneven crystals, scatter, randoms and dead time."""

from typing import NamedTuple

import numpy as np

from ...scanners.cylindrical.geometry import BlockScanner
from .detector import STOPPED
from .phantom import SolidPhantom
from .photons import ORDER, TIME_DIFFERENCE, Tracer
from .physics import Physics

BRANCHING_FRACTION = 0.967
_PILOT_DECAYS = 100_000  # of each region are traced first, to learn what share of the pairs is detected


class FrameEvents(NamedTuple):
    """The coincidences of one frame.

    Each kind is an array of shape (n, 2) with the two crystals. With time of flight, a third column has the first
    photon's arrival less the second's, in ps. `scattered` is in the order of the regions that it comes from, and
    `scattered_per_region` counts them.
    """

    trues: np.ndarray
    scattered: np.ndarray
    randoms: np.ndarray
    delays: np.ndarray
    scattered_per_region: np.ndarray

    @property
    def prompts(self) -> np.ndarray:
        return np.concatenate([self.trues, self.scattered, self.randoms])


class Stream(NamedTuple):
    """A frame's prompts and delays in the order of their `times`, in s. `pairs` is laid out as in `FrameEvents`."""

    times: np.ndarray
    pairs: np.ndarray
    is_prompt: np.ndarray
    is_scattered: np.ndarray

    def unscattered(self) -> "Stream":
        """The same trues, randoms and delays."""
        return Stream(*(field.compress(~self.is_scattered, 0) for field in self))


class MonteCarloScan:
    """A scan of a phantom, whose events are drawn frame by frame. The same seed gives the same events.

    `counts` is the expected number of prompts in the whole scan. The phantom's curves times `activity` are in Bq/mL,
    and `dead_time_factors` correct each frame's trues.
    """

    def __init__(
        self, phantom: SolidPhantom, scanner: BlockScanner, physics: Physics, counts: float, seed: int
    ) -> None:
        self.phantom = phantom
        self.scanner = scanner
        self.physics = physics
        self.rng = np.random.default_rng(seed)
        self._tracer = Tracer(phantom, scanner, physics)
        self.detector = self._tracer.detector
        self.layers = self._tracer.layers
        self._decay_rate = np.log(2) / physics.half_life
        self._n_columns = TIME_DIFFERENCE if physics.timing_resolution is None else TIME_DIFFERENCE + 1
        self._n_trues = 0
        self._n_scattered = 0

        pilot = [self._trace(region, _PILOT_DECAYS) for region in range(len(phantom.regions))]
        true_share = np.array([len(trues) for trues, _ in pilot]) / _PILOT_DECAYS
        scattered_share = np.array([len(scattered) for _, scattered in pilot]) / _PILOT_DECAYS

        # The expected numbers below are those at an activity of 1.
        pairs = self._pairs_per_region_and_frame()
        trues_before_losses = true_share @ pairs
        count_rate = trues_before_losses / phantom.frames.duration
        load = count_rate / count_rate.max()
        self.dead_time_factors = 1 + physics.dead_time * load
        self._pairs = pairs / self.dead_time_factors
        self._randoms = trues_before_losses * physics.randoms * load
        n_trues = (true_share @ self._pairs).sum()
        n_scattered = (scattered_share @ self._pairs).sum()
        self._scatter_scale = 1.0
        if physics.scatter is not None and n_scattered > 0:
            self._scatter_scale = physics.scatter * n_trues / n_scattered
        self.activity = counts / (n_trues + self._scatter_scale * n_scattered + self._randoms.sum())

    @property
    def scatter_fraction(self) -> float:
        """Scattered / (trues + scattered), of the counts that have been drawn so far."""
        return self._n_scattered / max(self._n_trues + self._n_scattered, 1)

    def events(self, frame: int) -> FrameEvents:
        """Draw the coincidences of one frame."""
        trues = []
        scattered = []
        for region, pairs in enumerate(self._pairs[:, frame]):
            own_trues, own_scattered = self._trace(region, self._draw_count(pairs))
            if self._scatter_scale != 1:
                _, own_scattered = self._trace(region, self._draw_count(pairs * self._scatter_scale))
            trues.append(own_trues)
            scattered.append(own_scattered)
        events = FrameEvents(
            trues=np.concatenate(trues),
            scattered=np.concatenate(scattered),
            randoms=self._chance_pairs(self._draw_count(self._randoms[frame])),
            delays=self._chance_pairs(self._draw_count(self._randoms[frame])),
            scattered_per_region=np.array([len(pairs) for pairs in scattered]),
        )
        self._n_trues += len(events.trues)
        self._n_scattered += len(events.scattered)
        return events

    def stream(self, frame: int, events: FrameEvents) -> Stream:
        """Mix the events of a frame, and draw their times."""
        pairs = np.concatenate([events.scattered, events.trues, events.randoms, events.delays])
        order = self.rng.permutation(len(pairs))
        return Stream(
            times=self.times(frame, len(pairs)),
            pairs=pairs.take(order, 0),
            is_prompt=order < len(pairs) - len(events.delays),
            is_scattered=order < len(events.scattered),
        )

    def times(self, frame: int, n: int) -> np.ndarray:
        """Draw `n` rising times in a frame, in s, that thin out as the isotope decays."""
        frames = self.phantom.frames
        decayed_share = np.sort(self.rng.random(n)) * -np.expm1(-self._decay_rate * frames.duration[frame])
        return frames.start[frame] - np.log1p(-decayed_share) / self._decay_rate

    def _pairs_per_region_and_frame(self) -> np.ndarray:
        """The photon pairs that ideal crystals all around would stop."""
        frames = self.phantom.frames
        rate = self._decay_rate
        seconds_at_full_activity = (np.exp(-rate * frames.start) - np.exp(-rate * frames.end)) / rate
        activities = [region.volume_ml * self.phantom.curves[region.tissue] for region in self.phantom.regions]
        return np.array(activities) * (seconds_at_full_activity * BRANCHING_FRACTION * STOPPED)

    def _draw_count(self, at_unit_activity: float) -> int:
        return int(self.rng.poisson(self.activity * at_unit_activity))

    def _trace(self, region: int, n_decays: int) -> tuple[np.ndarray, np.ndarray]:
        """The unscattered and the scattered coincidences of decays in one region."""
        pairs = self._tracer.pairs(region, n_decays, self.rng)
        is_scattered = pairs[:, ORDER] > 0
        pairs = pairs[:, : self._n_columns]
        return pairs.compress(~is_scattered, 0), pairs.compress(is_scattered, 0)

    def _chance_pairs(self, n: int) -> np.ndarray:
        """Pairs of independent crystals, each as often as it is efficient, and at any time in the window."""
        efficiency = self.detector.efficiency.ravel()
        drawn = self.rng.integers(efficiency.size, size=(5 * n + 100, 2), dtype=np.int32)
        is_detected = self.rng.random(len(drawn)) < efficiency[drawn].prod(1)
        pairs = drawn[self.detector.in_coincidence(*drawn.T) & is_detected][:n]
        if self.physics.timing_resolution is None:
            return pairs
        largest = int(self.physics.largest_time_difference)
        return np.column_stack([pairs, self.rng.integers(-largest, largest + 1, len(pairs), dtype=np.int32)])
