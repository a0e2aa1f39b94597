"""The randoms of crystals in any arrangement. Each pair of groups has a factor besides its crystals' rates."""

from math import ceil

import numpy as np

from ..common.randoms import FanModel, Randoms
from .efficiencies import Efficiencies

_FEWEST_GROUPS = 32
_MOST_GROUPS = 256
_PAIRS_TRIED = 4_000_000
_FEWEST_TRIED = 2  # for a crystal and a group
_ROUNDS_FOR_TYPES = 4
_BEYOND_CHANCE = 5.0  # standard deviations


class Delays:
    """The sums of a scan's delays that the model needs. Their memory does not grow with the number of delays."""

    def __init__(self, efficiencies: Efficiencies, n_frames: int) -> None:
        self.group_of = _groups(efficiencies)
        self.n_groups = int(self.group_of[-1]) + 1
        self.crystal_fans = np.zeros(len(self.group_of))
        self.group_fans = np.zeros((n_frames, self.n_groups))
        self.of_group_pairs = np.zeros((self.n_groups, self.n_groups))
        self.sum_of_squares = 0.0

    def add(self, frame: np.ndarray, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> None:
        """Take in delays, each with its frame, its two crystals and its weight."""
        weights = weights.astype(np.float64)
        for own, other in ((first, second), (second, first)):
            np.add.at(self.crystal_fans, own, weights)
            np.add.at(self.group_fans.reshape(-1), frame * self.n_groups + self.group_of[own], weights)
            np.add.at(
                self.of_group_pairs.reshape(-1), self.group_of[own] * self.n_groups + self.group_of[other], weights
            )
        self.sum_of_squares += 2 * float(weights @ weights)


class PairRandoms(Randoms):
    """The expected randoms of any pair of crystals in any frame, from one delay or more.

    `efficiencies` tell which pairs are in coincidence. `scale`, of shape (n_frames,), multiplies each frame's randoms.
    """

    def __init__(self, delays: Delays, efficiencies: Efficiencies, scale: np.ndarray) -> None:
        self._delays = delays
        self._first_of_group = np.flatnonzero(np.diff(delays.group_of, prepend=-1))
        self._type_of_group = efficiencies.type_of[self._first_of_group]
        self._coupling = np.ones((delays.n_groups, delays.n_groups))
        self._partners = self._partner_shares(efficiencies)
        start = (efficiencies.of_crystals > 0).astype(float)
        super().__init__(start, delays.group_of, delays.crystal_fans, delays.group_fans)
        self.levels *= np.sqrt(scale)[:, None]
        del self._partners  # large, and needed only for the fit

    def at(self, frame: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The expected counts in the frame, summed over TOF and energy bins, of pairs that are in coincidence."""
        return self._products(self.rates(frame), first, second)

    def of_mixture(self, shares: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The same for a sample that holds these `shares` of each frame's events."""
        of_groups = (self.levels.T * shares) @ self.levels
        return self._products(self._rates, first, second) * of_groups[self._group_of[first], self._group_of[second]]

    def _products(self, rates: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        coupling = self._coupling[self._group_of[first], self._group_of[second]]
        return (rates[first] * rates[second] * coupling).astype(np.float32)

    def _partner_shares(self, efficiencies: Efficiencies) -> np.ndarray:
        """For each crystal and group, the share of the group's live crystals that it is in coincidence with."""
        is_live = efficiencies.of_crystals > 0
        crystals = np.arange(len(is_live))[:, None]
        shares = np.zeros((len(is_live), len(self._first_of_group)), np.float32)
        rng = np.random.default_rng(0)
        for group, members in enumerate(np.split(crystals[:, 0], self._first_of_group[1:])):
            members = members[is_live[members]]
            if len(members):
                n_tried = min(max(_PAIRS_TRIED // shares.size, _FEWEST_TRIED), len(members))
                # Evenly spread over the group, from another start for each crystal, so that errors average out.
                tried = ((np.arange(n_tried) + rng.random(crystals.shape)) * (len(members) / n_tried)).astype(int)
                shares[:, group] = (efficiencies(crystals, members[tried % len(members)]) > 0).mean(1)
        return shares

    def _crystal_model(self) -> FanModel:
        coupled = self._partners * self._coupling.astype(np.float32)[self._group_of]
        return lambda rates: rates * (coupled @ self._group_sums(rates).astype(np.float32))

    def _group_model(self) -> FanModel:
        expected = self._of_group_pairs()  # far fewer than the crystals, so many frames cost little
        return lambda levels: levels * (expected @ levels)

    def _fit_groups(self) -> None:
        super()._fit_groups()
        # Pairs of module types may have coincidence windows of their own.
        type_pair = self._type_of_group[:, None] * (self._type_of_group.max() + 1) + self._type_of_group
        measured = np.bincount(type_pair.ravel(), self._delays.of_group_pairs.ravel())
        for _ in range(_ROUNDS_FOR_TYPES if type_pair.any() else 0):
            expected = np.bincount(type_pair.ravel(), self._of_group_pairs().ravel())
            self._coupling *= ((measured + 1) / (expected + 1))[type_pair]
            super()._fit_groups()
        self._coupling *= _departures(self._delays, self._of_group_pairs())

    def _group_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._first_of_group)

    def _of_group_pairs(self) -> np.ndarray:
        """The expected delays between each two groups. Those within a group count twice, as in its fan sum."""
        of_partners = self._group_sums(self._partners * self._rates[:, None].astype(np.float32))
        expected = of_partners * self._group_sums(self._rates)
        return (expected + expected.T) / 2 * self._coupling


def _groups(efficiencies: Efficiencies) -> np.ndarray:
    """A group for each crystal: its module, or a part of it if modules are few, or several if they are many."""
    module_of = efficiencies.module_of
    sizes = np.bincount(module_of)
    in_module = np.arange(len(module_of)) - (sizes.cumsum() - sizes)[module_of]
    part = in_module * ceil(_FEWEST_GROUPS / len(sizes)) // sizes[module_of]
    joined = module_of // ceil(len(sizes) / _MOST_GROUPS)
    is_new = (np.diff(joined) != 0) | (np.diff(part) != 0) | (np.diff(efficiencies.type_of) != 0)
    return np.concatenate([[0], is_new.cumsum()])


def _departures(delays: Delays, expected: np.ndarray) -> np.ndarray:
    """A factor for each pair of groups, which is 1 unless the delays depart from the product beyond chance.

    They do where a scanner never pairs some modules, and its file does not say so.
    """
    measured = delays.of_group_pairs
    is_apart = np.triu(expected > 0, 1)
    mean = expected[is_apart]
    noise = delays.sum_of_squares / measured.sum()  # the variance of a sum of weights, over that sum
    excess = ((measured[is_apart] - mean) ** 2 - noise * measured[is_apart]).sum()
    if excess <= _BEYOND_CHANCE * noise * np.sqrt(2 * (mean**2).sum()) or not len(mean):
        return np.ones_like(expected)
    prior_counts = noise * (mean**2).sum() / excess
    return (measured + prior_counts) / (expected + prior_counts)
