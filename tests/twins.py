"""Plain NumPy twins of the compiled loops. The tests hold the loops to them, and the benchmarks time them."""

from collections import Counter, defaultdict

import numpy as np


def window_of(shape, voxel, side):
    """The numbers of the voxels in a window, which is cut at the border. A side of 0 is the whole image."""
    reach = side // 2 if side else max(shape)
    centre = np.unravel_index(voxel, shape)
    spans = (np.arange(max(c - reach, 0), min(c + reach + 1, n)) for c, n in zip(centre, shape, strict=True))
    return np.ravel_multi_index(np.meshgrid(*spans, indexing="ij"), shape).ravel()


def votes(features, shape, voxel, side, groups, n):
    """The window's voxels, and for each the number of groups that count it among the `n` nearest."""
    window = window_of(shape, voxel, side)
    squares = (features[window] - features[voxel]) ** 2
    count = np.zeros(len(window), int)
    for group in groups:
        count[np.argpartition(squares[:, group].sum(1), min(n, len(window)) - 1)[:n]] += 1
    return window, count


def descend(features, targets, tolerance=1e-4, most_steps=1000):
    """Equations 5 and 6 for many rows. `features` are (rows, frames, neighbours), and `targets` (rows, frames)."""
    mean = features.mean(2)
    features = features - mean[..., None]
    targets = targets - mean
    n = features.shape[2]
    step = 1 / np.linalg.norm(features @ features.transpose(0, 2, 1), axis=(1, 2))
    now = np.full((len(features), n), 1 / n, features.dtype)
    before = now.copy()
    run = np.zeros_like(step)  # steps since the last restart
    misfit = (targets**2).sum(1)
    going = np.arange(len(now))  # the rows that have not converged
    for _ in range(most_steps):
        A = features[going]
        b = targets[going]
        old = now[going]
        ahead = old + (run / (run + 3))[going, None] * (old - before[going])
        gradient = np.einsum("rf,rfn->rn", np.einsum("rfn,rn->rf", A, ahead) - b, A)
        new = np.maximum(ahead - step[going, None] * gradient, 0)
        new -= (new.sum(1, keepdims=True) - 1) / n
        new_misfit = ((np.einsum("rfn,rn->rf", A, new) - b) ** 2).sum(1)
        run[going] = np.where(new_misfit > misfit[going], 0, run[going] + 1)
        before[going] = old
        now[going] = new
        misfit[going] = new_misfit
        going = going[np.linalg.norm(new - old, axis=1) > tolerance * np.linalg.norm(new, axis=1)]
        if not len(going):
            break
    weights = np.maximum(now, 0)
    return weights / weights.sum(1, keepdims=True)


def fit_weights(rows, neighbours, reference, noisy, groups):
    gathered = noisy[neighbours].transpose(0, 2, 1)
    return np.mean([descend(gathered[:, group], reference[rows][:, group]) for group in groups], 0)


def gaussian_weights(rows, neighbours, features, sigma, threshold):
    mean_squares = ((features[neighbours] - features[rows, None]) ** 2).mean(-1)
    weights = np.exp(-mean_squares / (2 * sigma**2))
    return np.where((neighbours >= 0) & (weights >= threshold), weights, 0)


def mostly_small(neighbours, weights):
    present = neighbours >= 0
    small = present & (weights < 0.05 * weights.max(1, keepdims=True))
    return small.sum(1) > present.sum(1) / 2


def places_of_voxels(rows, neighbours, offsets):
    return np.where(neighbours >= 0, np.searchsorted(offsets, neighbours - rows[:, None]), -1)


def voxels_of_places(rows, places, offsets):
    return np.where(places >= 0, rows[:, None] + offsets[places], -1)


def merge_row(neighbours, weights):
    """One row's merged weights by voxel. The arguments are (rounds, neighbours)."""
    times = Counter()
    sums = defaultdict(float)
    for voxel, weight in zip(neighbours[neighbours >= 0].tolist(), weights[neighbours >= 0].tolist(), strict=True):
        times[voxel] += 1
        sums[voxel] += weight
    kept = sorted(times, key=lambda voxel: (-times[voxel], -sums[voxel]))[: neighbours.shape[1]]
    total = sum(sums[voxel] / times[voxel] for voxel in kept)
    return {voxel: sums[voxel] / times[voxel] / total for voxel in kept}


def shrunk(signal, noise, values):
    """d - (N (S + N)^-1)^2 d, for stacks of whole matrices."""
    removed = noise @ np.linalg.inv(signal + noise)
    return values - (removed @ removed @ values[..., None])[..., 0]


def worst_runs(excess, variance, activity, runs, least_z, least_share):
    sums = [np.stack([each[:, start:stop].sum(1) for start, stop in runs]) for each in (excess, variance, activity)]
    z, share = sums[0] / np.sqrt(sums[1]), sums[0] / sums[2]
    scores = np.minimum(np.abs(z) / least_z, np.abs(share) / least_share)
    worst = np.where(scores > 1, np.abs(z) / least_z, scores).argmax(0)
    return np.stack([*(each[worst, np.arange(len(worst))] for each in (scores, z, share)), worst])
