"""How much scatter each frame has: by the counts on LORs that miss the body (the tails), or by the model itself."""

from dataclasses import dataclass

import numpy as np

USUAL_TAIL_FACTORS = (0.5, 2.0)
_MOST_TAIL_ERROR = 0.05  # of their counts, by chance
_LEAST_IN_TAILS = 0.1  # of the scatter; thinner tails lie so far out that they say little of the rest
_SIGNIFICANT_Z = 3.0
_STEPS = 30


@dataclass(frozen=True)
class Measurement:
    """Each frame's prompts minus randoms on all LORs and in the tails, and the variance of the latter."""

    total: np.ndarray
    in_tails: np.ndarray
    tail_variance: np.ndarray


@dataclass(frozen=True)
class ExpectedCounts:
    """Each frame's counts by its coarse image: the trues, and the scatter on all LORs and in the tails."""

    trues: np.ndarray
    scatter: np.ndarray
    in_tails: np.ndarray


@dataclass(frozen=True)
class Scaling:
    """The result of `scale`."""

    factors: np.ndarray  # from each frame's predicted scatter to its estimate
    tail_factor: float | None  # the tail fit's scatter per true count over the model's; None if the tails are not used
    reason: str = ""  # why they are not
    are_empty: bool = False  # whether they hold significantly less than the usual factors give, and are believed


def scale(measured: Measurement, predicted: ExpectedCounts, *, knows_randoms: bool) -> Scaling:
    """Scale the simulation so that trues and scatter add up to the counts, and the scatter fills the tails.

    The model gives the ratio of scatter to trues, whatever the level of the image. So the first round, whose image
    still holds the scatter, does not overshoot.
    """
    trues = np.maximum(predicted.trues, 0)
    scatter = np.maximum(predicted.scatter, 0)
    counts = np.maximum(measured.total, 0)

    def factors_at(tail_factor: float) -> np.ndarray:
        expected = trues + tail_factor * scatter
        return tail_factor * counts / np.where(expected > 0, expected, np.inf)

    by_model = factors_at(1.0)
    # Tails that are far fuller than predicted are not too few: they show that the model is wrong.
    in_tails = max(by_model @ predicted.in_tails, measured.in_tails.sum())
    # Randoms and activity beyond the scanner only add to the tails, so even poor ones bound the scatter from above.
    most_in_tails = measured.in_tails.sum() + _SIGNIFICANT_Z * np.sqrt(measured.tail_variance.sum() + in_tails)
    are_empty = most_in_tails < USUAL_TAIL_FACTORS[0] * (by_model @ predicted.in_tails)
    if not knows_randoms and not are_empty:
        return Scaling(by_model, None, "the tails hold unknown randoms")
    is_noisy = np.sqrt(measured.tail_variance.sum() + in_tails) >= _MOST_TAIL_ERROR * in_tails
    if (is_noisy or in_tails < _LEAST_IN_TAILS * (by_model @ scatter)) and not are_empty:
        return Scaling(by_model, None, "too few counts lie in the tails")

    tail_factor = 1.0
    for _ in range(_STEPS):
        tail_factor *= measured.in_tails.sum() / max(factors_at(tail_factor) @ predicted.in_tails, 1e-9)
        tail_factor = float(np.clip(tail_factor, 1e-3, 100))
    factors = factors_at(tail_factor if are_empty else float(np.clip(tail_factor, *USUAL_TAIL_FACTORS)))
    return Scaling(
        factors * _frame_departures(measured, factors * predicted.in_tails), tail_factor, are_empty=are_empty
    )


def _frame_departures(measured: Measurement, expected: np.ndarray) -> np.ndarray:
    """Each frame's tail factor over the whole scan's, shrunk towards 1 by tau^2 / (tau^2 + its Poisson variance).

    Activity outside the scanner comes and goes, so frames do differ, with a variance tau^2 that is estimated by
    moments. But the noise of a short frame's tails must not enter its image.
    """
    departures = np.ones(len(expected))
    used = expected > 0
    counts = measured.in_tails[used]
    if counts.sum() <= 0:
        return departures
    expected = expected[used] * counts.sum() / expected[used].sum()
    # The variance is at least the expected count, also in a frame that has no count there.
    noise = np.maximum(measured.tail_variance[used], expected) / expected**2
    found = counts / expected - 1
    tau_squared = max(((found**2 / noise).sum() - (len(found) - 1)) / (1 / noise).sum(), 0)
    departures[used] += found * tau_squared / (tau_squared + noise)
    return departures.clip(*USUAL_TAIL_FACTORS)
