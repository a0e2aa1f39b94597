"""The estimate of each stage's memory against what that stage allocates."""

import tracemalloc
from functools import partial

import numpy as np
import pytest

import pgdk_bridge as pb
from pgdk_bridge.kernels import groups, round_file, slabs
from pgdk_bridge.kernels.agreement import measure_agreement
from pgdk_bridge.kernels.filtering import Measured, filter_frames
from pgdk_bridge.kernels.sampling import sampling_of
from pgdk_bridge.recon.execution.memory import Extent
from pgdk_bridge.recon.methods import itepgdk

OPTIONS = {"neighbours": 20, "window": 3, "max_window": 5, "rounds": 2, "refine": True}


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("share_in_mask", [1, 0.15])
def test_the_estimate_covers_each_stage_and_is_not_far_above(share_in_mask, monkeypatch):
    # What does not grow with the image has an allowance of its own, and would hide the rest at this size.
    monkeypatch.setattr(slabs, "SLAB_BYTES", 50_000)
    monkeypatch.setattr(round_file, "MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(groups, "_CANDIDATES", 10)
    rng = np.random.default_rng(0)
    frames = rng.gamma(30, 1 / 30, (24, 18, 18, 24)).astype(np.float32)
    frames[:9] *= np.linspace(3, 1, 24, dtype=np.float32)
    mask = rng.random(frames.shape[:3]) < share_in_mask
    sampling = sampling_of(mask.shape)
    denoised = pb.itepgd_kernel(frames, mask=mask, **OPTIONS)(frames)  # also loads the compiled loops

    memory = itepgdk.Options(**OPTIONS, reference="multiply", temporal=True).kernel_memory()
    extent = Extent.of(mask, memory.reach, frames.shape[-1])
    measured = partial(Measured, frames, mask, sampling)
    stages = [
        (memory.building, lambda: pb.itepgd_kernel(frames, mask=mask, **OPTIONS)),
        (memory.afterwards[:1], lambda: measure_agreement(denoised, measured(), sampling)),
        (
            memory.afterwards[1:],
            lambda: filter_frames(denoised, measured(), is_reconstructed=True),
        ),
    ]
    for steps, work in stages:
        estimate = max(step.size(extent) for step in steps)
        assert 0.5 < peak_of(work) / estimate < 1.05


def test_the_box_holds_the_mask_and_its_windows_within_the_image():
    mask = np.zeros((20, 20, 20), bool)
    mask[1:4, 8:10, 19] = True
    assert Extent.of(mask, 2, 7) == Extent(mask=6, box=6 * 6 * 3, image=8000, n_frames=7)
    assert Extent.of(mask, None, 7).box == 8000
