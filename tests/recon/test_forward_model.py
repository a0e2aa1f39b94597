"""An operator that differs between frames acts on the right frames, however they are batched."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import pgdk_bridge as pb
from pgdk_bridge.operators.per_frame import PerFrame
from pgdk_bridge.recon.execution.engine import Engine
from pgdk_bridge.recon.execution.workers import ExecutorWorkers
from pgdk_bridge.recon.forward_model import ForwardModel

SHAPE, N_VOXELS, N_BINS = (5, 6), 30, 90
FRAMES = pb.Frames.parse("1x3,1x1,1x4,1x2,1x6")
SHIFTS = [(0, 0), (1, 0), (0, 2), (-1, -1), (2, -2)]
UPDATES = np.array([9, 5, 8, 6, 7])  # so that the engine reorders the frames
RNG = np.random.default_rng(0)
# Uneven columns, so that a sensitivity which ignored the shift would show.
P = RNG.random((N_BINS, N_VOXELS)) * (RNG.random((N_BINS, N_VOXELS)) < 0.3) * RNG.uniform(0.5, 2, N_VOXELS)
K = np.eye(N_VOXELS) * 0.7 + np.roll(np.eye(N_VOXELS), 1, 1) * 0.3
MOVES = [np.roll(np.eye(N_VOXELS).reshape(*SHAPE, -1), shift, (0, 1)).reshape(N_VOXELS, -1) for shift in SHIFTS]
TRUTH = RNG.uniform(1, 9, N_VOXELS)
COUNTS = RNG.poisson(np.stack([P @ move @ TRUTH for move in MOVES], -1) * FRAMES.duration)
POSE = PerFrame([pb.as_operator(move, in_shape=SHAPE, out_shape=SHAPE) for move in MOVES])


def sinograms():
    return pb.SinogramScan(pb.as_operator(P, in_shape=SHAPE), COUNTS, FRAMES)


def events():
    line, frame = np.divmod(np.repeat(np.arange(COUNTS.size), COUNTS.ravel()), len(FRAMES))
    projector = pb.as_operator(P[line], in_shape=SHAPE)
    return pb.ListModeScan(projector, FRAMES.mid[frame], FRAMES, sensitivity=P.sum(0).reshape(SHAPE))


def dense_kem(frame, updates):
    A = FRAMES.duration[frame] * P @ MOVES[frame] @ K
    alpha = np.ones(N_VOXELS)
    for _ in range(updates):
        alpha *= A.T @ (COUNTS[:, frame] / (A @ alpha)) / A.sum(0)
    return (K @ alpha).reshape(SHAPE)


def model_of(scan):
    return ForwardModel(scan, [POSE], pb.Kernel(scipy.sparse.csr_array(K), SHAPE))


@pytest.mark.parametrize("make_scan", [sinograms, events])
@pytest.mark.parametrize("batching", ["all at once", "one by one", "three workers"])
def test_each_frame_gets_its_own_shift_and_sensitivity(make_scan, batching):
    with ThreadPoolExecutor(3) as executor:
        options = {"one by one": {"batch_bytes": 1}, "three workers": {"workers": ExecutorWorkers(executor)}}
        images = Engine(1, **options.get(batching, {})).images("", model_of(make_scan()), UPDATES)
    for frame, updates in enumerate(UPDATES):
        np.testing.assert_allclose(images[..., frame], dense_kem(frame, updates), rtol=2e-4)


def test_a_callback_sees_every_update_of_the_frames_that_were_asked_for():
    seen = {}

    def note(model, update, alpha):
        for column, frame in enumerate(model.frames):
            seen[frame, update] = model.images(alpha)[..., column]

    images = Engine(1).images("", model_of(sinograms()), 3, frames=np.array([4, 1]), callback=note)
    assert set(seen) == {(frame, update) for frame in (1, 4) for update in (1, 2, 3)}
    for (frame, update), image in seen.items():
        np.testing.assert_allclose(image, dense_kem(frame, update), rtol=2e-4)
    assert not images[..., [0, 2, 3]].any()


def test_frames_that_no_longer_match_their_operators_are_refused():
    scan = sinograms()
    with pytest.raises(pb.InputError, match="for 5 frames, but the scan has 2"):
        replace(model_of(scan), scan=scan.merged([np.arange(2), np.arange(2, 5)]))
    with pytest.raises(pb.InputError, match="differs between frames"):
        pb.SinogramScan(scan.projector @ POSE, COUNTS, FRAMES)
