"""Arrays of every library go through operators, builders and EM, and come back where they were."""

import copy

import array_api_compat as compat
import numpy as np
import pytest
from conformance import (
    ARRAY_KINDS,
    assert_close,
    assert_same_place,
    check_array_kind,
    converter,
    lines_in_a_plane,
    lopsided_kernel,
    random,
    stack,
)

import pgdk_bridge as pb
from pgdk_bridge.core import arrays
from pgdk_bridge.operators import providers, sparse
from pgdk_bridge.operators.diagonal import Diagonal
from pgdk_bridge.operators.stacked import Stacked
from pgdk_bridge.recon.em import em_steps

GRID, FRAMES = pb.Grid((12, 10), 2), pb.Frames.parse("8x2")
FOREIGN = ARRAY_KINDS[1:]


def projector():
    return pb.LineProjector(*lines_in_a_plane(), GRID)


def sinogram_scan(convert):
    P = projector()
    counts = np.random.default_rng(0).poisson(P(random((*GRID.shape, 8))) + 1)
    factors, background = convert(0.5 + random(P.out_shape)), convert(np.ones(counts.shape, np.float32))
    return pb.SinogramScan(P, convert(counts), FRAMES, factors=factors, background=background)


def list_mode_scan(convert):
    rng, (start, end) = np.random.default_rng(0), (points[:, 5:14].reshape(-1, 3) for points in lines_in_a_plane())
    line = rng.integers(len(start), size=4000)
    sensitivity = pb.LineProjector(start, end, GRID).adjoint(np.ones(len(start)))
    events, times = pb.LineProjector(convert(start[line]), convert(end[line]), GRID), convert(16 * random(4000))
    return pb.ListModeScan(events, times, FRAMES, sensitivity=convert(sensitivity))


@pytest.mark.parametrize("kind", ARRAY_KINDS)
def test_operators(kind):
    P, K, B = projector(), lopsided_kernel(GRID.shape), pb.GaussianBlur(GRID.shape, 4, 2)
    model = Diagonal(random(P.out_shape), P.out_shape) @ P @ B @ K
    for A in (P, K, B, model, model.H, model.for_many_frames().subset(1, 3)[0], Stacked([P, K])):
        check_array_kind(A, kind)


@pytest.mark.parametrize("kind", FOREIGN)
def test_functions_get_the_callers_arrays(kind):
    given = converter(kind)(random((4, 3)))

    def double(x):
        assert_same_place(x, given)
        return 2 * x

    assert_close(pb.as_operator((double, double), in_shape=4, out_shape=4)(given), 2 * random((4, 3)))


@pytest.mark.parametrize("kind", FOREIGN)
@pytest.mark.parametrize("make_scan", [sinogram_scan, list_mode_scan])
@pytest.mark.filterwarnings("ignore:the result disagrees with the data")  # the kernel is made up
def test_em(kind, make_scan):
    convert = converter(kind)
    options = {"method": "kernel", "kernel": lopsided_kernel(GRID.shape), "psf": 3, "subsets": 3, "iterations": 2}
    found, expected = (pb.reconstruct(make_scan(to), **options) for to in (convert, np.asarray))
    assert_same_place(found.image, convert(np.ones(1)))
    assert_close(found.image, expected.image, 1e-4)
    assert_close(found.osem, expected.osem, 1e-4)


@pytest.mark.parametrize("kind", FOREIGN)
@pytest.mark.filterwarnings("ignore:the result disagrees with the data")  # after four updates, it does
def test_builders_and_the_whole_job(kind):
    convert, frames = converter(kind), random((*GRID.shape, 8))
    for build, n_images in ((pb.gaussian_kernel, 1), (pb.pgd_kernel, 2), (pb.itepgd_kernel, 1)):
        images = [frames, frames + random(frames.shape, 1)][:n_images]
        found, expected = (build(*map(to, images), neighbours=9, spatial_ndim=2) for to in (convert, np.asarray))
        assert (found.to_scipy() != expected.to_scipy()).nnz == 0
    for method in ("pgdk", "itepgdk"):
        result = pb.reconstruct(sinogram_scan(convert), method=method, neighbours=9, subsets=2, iterations=2)
        assert_same_place(result.image, convert(frames))
        assert (
            np.diff(arrays.to_numpy(result.image), axis=0).std() < np.diff(arrays.to_numpy(result.osem), axis=0).std()
        )


@pytest.fixture
def pretend_gpu(monkeypatch):
    """CPU tensors take the branches that are meant for CUDA tensors."""
    monkeypatch.setattr(arrays.Place, "is_gpu", property(lambda place: compat.is_torch_namespace(place.xp)))
    monkeypatch.setattr(providers, "_cuda_build", lambda: "there is no GPU")
    return stack("torch")


def test_gpu_branches_give_the_numbers_of_the_cpu(pretend_gpu):
    K, B = lopsided_kernel((7, 6, 5)), pb.GaussianBlur((7, 6, 5), (4, 0, 30), 2)
    for A in (K, B, pb.GaussianBlur((3, 3), 0), projector().for_many_frames().subset(1, 3)[0]):
        assert A._computes_on(pretend_gpu.ones(1))
        check_array_kind(A, "torch")
        check_array_kind(copy.deepcopy(A), "torch")


def test_the_em_loop_moves_nothing_to_or_from_a_gpu(pretend_gpu, monkeypatch):
    basis = pb.GaussianBlur(GRID.shape, 4, 2) @ lopsided_kernel(GRID.shape)

    def steps(convert):
        subsets = sinogram_scan(convert).subsets(np.arange(8), 2)
        return em_steps(convert(np.ones((*GRID.shape, 8), np.float32)), subsets, basis, convert(np.float32([2])))

    on_host, on_gpu = steps(np.asarray), steps(pretend_gpu.tensor)
    expected = [next(on_host) for _ in range(6)]
    next(on_gpu), next(on_gpu)  # the first pass puts the matrices there

    def forbidden(*_, **__):
        raise AssertionError("a copy between host and device")

    with monkeypatch.context() as patch:
        for name in ("numpy", "cpu", "item", "tolist", "__array__", "__bool__", "__dlpack__"):
            patch.setattr(pretend_gpu.Tensor, name, forbidden)
        patch.setattr(sparse, "sparse_on", forbidden)
        patch.setattr(arrays, "to_numpy", forbidden)
        found = [next(on_gpu) for _ in range(4)]
    assert_close(found[-1], expected[-1], 1e-4)
