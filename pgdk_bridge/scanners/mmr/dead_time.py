"""Dead time, from the singles rates in the list mode and the constants in the normalisation, by NiftyPET's model.

A bucket of two blocks counts s singles per second, so each block r = s / 2. With its ring's paralysing and
non-paralysing constants a and b, a crystal is live for the fraction

    L = exp(a r / (1 + b r)) / (1 + b r),

and a pair of crystals for the product of theirs.
"""

from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.frames import Frames
from ..cylindrical.geometry import BlockScanner
from .clock import Clock

_BLOCKS_PER_BUCKET = 2
_STEPS_PER_FRAME = 64
_LIVE_FRACTIONS = (0.2, 1.001)  # of a crystal


class Singles(NamedTuple):
    """The reports of singles, in the order of the file: each one's word number, bucket, and rate per second."""

    words: np.ndarray
    buckets: np.ndarray
    rates: np.ndarray


class LiveFractions(NamedTuple):
    """A pair of crystals a, b is live in frame f for of_frames[f] x of_crystals[a] x of_crystals[b]."""

    of_frames: np.ndarray  # (n_frames,)
    of_crystals: np.ndarray  # (rings, positions): the mean of the frames, relative to that of all crystals


def bucket_of_crystals(scanner: BlockScanner) -> np.ndarray:
    """Each crystal's bucket, of shape (rings, positions). Buckets are numbered around the ring first."""
    around = np.arange(scanner.per_ring) // (_BLOCKS_PER_BUCKET * scanner.crystals_around)
    along = np.arange(scanner.n_rings) // scanner.crystals_along
    return along[:, None] * (around[-1] + 1) + around


def live_fractions(
    singles: Singles, constants: np.ndarray, scanner: BlockScanner, clock: Clock, frames: Frames
) -> LiveFractions:
    """The live fractions in `frames`. `constants` holds a and b in seconds, and has the shape (2, rings)."""
    edges = frames.start[:, None] + frames.duration[:, None] * np.linspace(0, 1, _STEPS_PER_FRAME + 1)
    buckets = bucket_of_crystals(scanner)
    rates = _rates_at((edges[:, 1:] + edges[:, :-1]) / 2, singles, clock, buckets.max() + 1)
    of_rings, of_positions = np.unique(buckets, axis=1, return_inverse=True)
    block_rate = rates[..., of_rings] / _BLOCKS_PER_BUCKET  # (frames, steps, rings, buckets around)
    paralysing, non_paralysing = constants[..., None]
    with np.errstate(all="ignore"):
        busy = 1 + non_paralysing * block_rate
        live = np.exp(paralysing * block_rate / busy) / busy
    if not ((live > _LIVE_FRACTIONS[0]) & (live < _LIVE_FRACTIONS[1])).all():
        raise InputError(
            f"its singles and the normalisation's constants give live fractions of {live.min():.2g} to "
            f"{live.max():.2g}, so one of them is damaged; give --dead-time TABLE, or --dead-time none"
        )
    # A bucket's share of the coincidences is taken to be that of the singles.
    of_steps = np.average(live, axis=(2, 3), weights=block_rate) ** 2
    recorded = np.diff(clock.words_at(edges)) + 1e-9
    of_frames = recorded.sum(1) / (recorded / of_steps).sum(1)
    over_scan = np.average(live, axis=(0, 1), weights=recorded[..., None, None] * np.ones_like(live))
    relative = over_scan / np.average(over_scan, weights=np.tensordot(recorded, block_rate))
    return LiveFractions(of_frames, relative[:, of_positions.ravel()].astype(np.float32))


def _rates_at(times: np.ndarray, singles: Singles, clock: Clock, n_buckets: int) -> np.ndarray:
    """Each bucket's rate at `times` in s, of shape (*times.shape, n_buckets). One that never reports gets the mean."""
    reported_at = clock.time_of(singles.words)
    reporting = np.unique(singles.buckets)
    rates = np.empty((*times.shape, n_buckets))
    for bucket in reporting:
        is_own = singles.buckets == bucket
        rates[..., bucket] = np.interp(times, reported_at[is_own], singles.rates[is_own])
    rates[..., np.setdiff1d(np.arange(n_buckets), reporting)] = rates[..., reporting].mean(-1, keepdims=True)
    return rates
