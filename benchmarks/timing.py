"""What the benchmarks share: clocks, and a noisy mouse-sized series of images."""

import resource
import sys
import time

import numpy as np
from scipy.ndimage import gaussian_filter

PAPER_SHAPE, PAPER_FRAMES = (128, 128, 159), 39


def seconds(work, repeats=3):
    """The best of some runs, by the clock."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def show(work, ours, **rivals):
    ratios = (f"{theirs / ours:.1f}x {name.replace('_', ' ')} ({theirs:.3g} s)" for name, theirs in rivals.items())
    print(f"{work}: {ours:.3g} s; {', '.join(ratios)}", flush=True)


def noisy_body(shape=PAPER_SHAPE, n_frames=PAPER_FRAMES, half_axes=(22, 20, 72)):
    """An ellipsoid of eight interwoven tissues, 133,000 voxels by default, and its frames with 35% noise."""
    rng, offsets = np.random.default_rng(1), np.ogrid[tuple(slice(-(n // 2), n - n // 2) for n in shape)]
    body = sum((offset / half) ** 2 for offset, half in zip(offsets, half_axes, strict=True)) <= 1
    field = gaussian_filter(rng.standard_normal(shape, np.float32), 4)[body]
    tissue = np.digitize(field, np.quantile(field, np.arange(1, 8) / 8))
    progress = np.linspace(0, 1, n_frames)
    curves = np.float32([rng.uniform(1, 3) * np.exp(-rate * progress) for rate in rng.uniform(-1, 2, 8)])
    frames = np.zeros((*shape, n_frames), np.float32)
    frames[body] = curves[tissue] * rng.standard_gamma(8, (len(tissue), n_frames), np.float32) / 8
    return body, frames
