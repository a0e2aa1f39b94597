"""Dividing frames into groups that are spread over the kinetics."""

import numpy as np

_PARTITIONS = 10_000


def least_correlated_groups(features: np.ndarray, size: int, rounds: int, rng: np.random.Generator) -> np.ndarray:
    """One partition of the frames per round, (rounds, groups, size): of many random ones, the least correlated.

    `features` are (voxels, frames). A last group that is too small is filled with frames of the first.
    """
    n_frames = features.shape[1]
    size = min(size, n_frames)
    orders = rng.permuted(np.tile(np.arange(n_frames), (max(_PARTITIONS, rounds), 1)), axis=1)
    partitions = orders[:, np.arange(-(-n_frames // size) * size) % n_frames].reshape(len(orders), -1, size)
    # Rounding keeps the ranking from hanging on the last bits, which change with the unit.
    correlation = np.round(correlations(features), 4)
    within = sum(correlation[partitions[..., i], partitions[..., j]].sum(1) for i in range(size) for j in range(i))
    return partitions[np.argsort(np.round(within, 6), kind="stable")[:rounds]]


def correlations(features: np.ndarray) -> np.ndarray:
    """Pearson's correlation between frames; 0 where a frame is flat."""
    mean = features.mean(0, dtype=np.float64)
    blocks = (block - mean for block in np.array_split(features, len(features) // 50_000 + 1))
    covariance = np.sum([block.T @ block for block in blocks], axis=0)
    deviation = np.sqrt(covariance.diagonal())
    deviation[deviation == 0] = np.inf
    return covariance / np.outer(deviation, deviation)
