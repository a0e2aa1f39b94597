"""Time both fits on 20,000 noisy voxels: python benchmarks/kinetics_speed.py"""

import os
import time

import numpy as np
from kinetics_maps import BINDING, BINDING_FRAMES, FLOW, FLOW_FRAMES, binding_curves, blood, flow_curves

import pgdk_bridge as pb

VOXELS = 20_000


def noisy(curves: list[np.ndarray]) -> np.ndarray:
    voxels = np.resize(curves, (VOXELS, len(curves[0])))
    return np.float32(voxels + np.random.default_rng(0).normal(size=voxels.shape) * 0.05 * voxels.max(1, keepdims=True))


def main() -> None:
    slow, fast, times = binding_curves(), flow_curves(), np.arange(200.0)
    fits = {
        "SRTM2, both passes, 39 frames": (
            lambda voxels: pb.fit_srtm2(voxels, slow["cerebellum"], BINDING_FRAMES),
            noisy([slow[name] for name in BINDING]),
        ),
        "AATH, 90 frames": (
            lambda voxels: pb.fit_aath(voxels, times, blood(times), FLOW_FRAMES),
            noisy([fast[name] for name in FLOW]),
        ),
    }
    print(f"{VOXELS} voxels, {os.cpu_count()} cores; median of 3 runs after one that compiles")
    for name, (fit, voxels) in fits.items():
        fit(voxels[:100])
        seconds = []
        for _ in range(3):
            start = np.array([time.perf_counter(), time.process_time()])
            fit(voxels)
            seconds.append([time.perf_counter(), time.process_time()] - start)
        elapsed, processor = np.median(seconds, axis=0)
        print(f"{name}: {elapsed:.2f} s ({processor:.2f} s of processor time)")


if __name__ == "__main__":
    main()
