"""Scans made in Python from a user's own projector and arrays."""

import json
import logging
import tracemalloc

import numba
import numpy as np
import pytest
from conformance import assert_close, check_conformance, lines_in_a_plane, lopsided_kernel, random, real_library
from small_scans import two_tissues

import pgdk_bridge as pb
from pgdk_bridge import compiled
from pgdk_bridge.operators.diagonal import Diagonal
from pgdk_bridge.operators.per_frame import PerFrame

GRID = pb.Grid((12, 12), 2)
FRAMES = pb.Frames.parse("3x2")
TRUTH = two_tissues(GRID.shape, 3)


def osem(scan, **options):
    return pb.reconstruct(scan, **{"method": "osem", "subsets": 2, "iterations": 3} | options).image


def sinograms():
    P = pb.LineProjector(*lines_in_a_plane(), GRID)
    return P, np.random.default_rng(0).poisson(P(TRUTH))


class Events:
    """The events of a scan with attenuation and randoms."""

    def __init__(self, factors):
        self.P = pb.LineProjector(*lines_in_a_plane(), GRID)
        self.sensitivity = self.P.adjoint(np.broadcast_to(factors, self.P.out_shape))
        factors = np.broadcast_to(factors, self.P.out_shape)
        rng = np.random.default_rng(0)
        counts = rng.poisson(2 * factors[..., None] * self.P(TRUTH) + 5)
        self.sinogram = pb.SinogramScan(self.P, counts, FRAMES, factors=factors, background=np.full(counts.shape, 5))
        self.frame, self.line = np.divmod(np.repeat(np.arange(counts.size), np.moveaxis(counts, -1, 0).ravel()), 228)
        self.times = 2 * (self.frame + rng.random(len(self.frame)))
        self.factors = factors.ravel()[self.line]
        self.background = np.full(len(self.line), 5.0)

    def projector(self, some=slice(None), grid=GRID):
        return pb.LineProjector(*(points.reshape(-1, 3)[self.line[some]] for points in lines_in_a_plane()), grid)

    def scan(self, P=None, **corrections):
        return pb.ListModeScan(P or self.projector(), self.times, FRAMES, sensitivity=self.sensitivity, **corrections)


def test_a_background_without_factors_warns_and_the_record_keeps_it():
    events = Events(0.2 + 0.3 * random((12, 19)))
    expected = osem(events.sinogram, subsets=1, iterations=10)
    right = events.scan(background=events.background, factors=events.factors)
    assert_close(osem(right, subsets=1, iterations=10), expected, 1e-4)
    with pytest.warns(pb.InputWarning, match="without factors"):
        wrong = events.scan(background=events.background)
    result = pb.reconstruct(wrong, method="osem", subsets=1, iterations=10)
    assert result.image.sum() > 1.1 * expected.sum()
    assert sum("without factors" in message for message in result.record["warnings"]) == 1
    with pytest.warns(pb.InputWarning, match="without factors"):
        events.scan().with_background(events.background)

    weighted = Diagonal(events.factors, events.factors.shape) @ events.projector()  # needs none, so no warning
    assert_close(osem(events.scan(weighted, background=events.background), subsets=1, iterations=10), expected, 1e-4)


def test_factors_that_really_are_one():
    events = Events(np.float32(1))
    expected = osem(events.sinogram, subsets=1)
    with pytest.warns(pb.InputWarning, match="factors=1"):
        unsaid = events.scan(background=events.background)
    for scan in (unsaid, events.scan(background=events.background, factors=1)):
        assert_close(osem(scan, subsets=1), expected, 1e-4)


def test_one_projector_for_each_frame_stands_for_times():
    events = Events(0.2 + 0.3 * random((12, 19)))
    events.factors[::50] = 0
    expected = osem(events.scan(background=events.background, factors=events.factors))
    in_frames = [events.frame == frame for frame in range(3)]
    projectors = [events.projector(some) for some in in_frames]
    corrections = {name: [getattr(events, name)[some] for some in in_frames] for name in ("factors", "background")}
    common = {"sensitivity": events.sensitivity}
    np.testing.assert_array_equal(osem(pb.ListModeScan(projectors, None, FRAMES, **common, **corrections)), expected)
    joined = pb.ListModeScan(projectors, None, FRAMES, factors=events.factors, background=events.background, **common)
    np.testing.assert_array_equal(osem(joined), expected)

    gap = {name: [values[0], None, values[2]] for name, values in corrections.items()}
    found = osem(pb.ListModeScan([projectors[0], None, projectors[2]], None, FRAMES, **common, **gap))
    np.testing.assert_array_equal(found, expected * [1, 0, 1])

    for P, changes, message in (
        (projectors[:2], {}, "each of the 3 frame"),
        (projectors[0], {}, "time of each event"),
        ([None] * 3, {}, "no events"),
        ([*projectors[:2], events.projector(grid=pb.Grid(GRID.shape, 3))], {}, "share one image grid"),
        (projectors, {"factors": corrections["factors"][::-1]}, "one value per event in each frame"),
    ):
        with pytest.raises(pb.InputError, match=message):
            pb.ListModeScan(P, None, FRAMES, **common, **changes)


def test_a_list_of_frames_stands_for_a_last_axis():
    P, counts = sinograms()
    background = random(counts.shape)
    expected = osem(pb.SinogramScan(P, counts, FRAMES, background=background))
    as_list = [list(np.moveaxis(array, -1, 0)) for array in (counts, background)]
    np.testing.assert_array_equal(osem(pb.SinogramScan(P, as_list[0], FRAMES, background=as_list[1])), expected)
    for frames_last in (counts.tolist(), list(counts)):
        np.testing.assert_array_equal(pb.SinogramScan(P, frames_last, FRAMES).counts, counts)
    with pytest.raises(pb.InputError, match="each of the 3 frame"):
        pb.SinogramScan(P, as_list[0][:2], FRAMES)
    with pytest.raises(pb.InputError, match="counts of frame 2 has shape"):
        pb.SinogramScan(P, [*as_list[0][:2], as_list[0][2].T], FRAMES)
    with pytest.raises(pb.InputError, match="over frames or over bins"):
        pb.SinogramScan(np.eye(3), list(np.eye(3)), FRAMES)


def tof_projector(n_bins, monkeypatch):
    monkeypatch.setenv("PGDK_PROVIDER", real_library().name)
    return pb.LineProjector(*lines_in_a_plane(), GRID, tof=pb.TimeOfFlight(n_bins=n_bins, bin_width=2, sigma=3))


def test_corrections_without_tof_are_spread_over_the_bins_and_never_expanded(monkeypatch):
    P = tof_projector(41, monkeypatch)
    factors = 0.5 + random((12, 19))
    factors[3, 9] = 0
    background = 8 * random((12, 19, 3), 1)
    full_factors = np.repeat(factors[..., None], 41, -1)
    full_background = np.repeat(background[:, :, None] / np.float32(41), 41, 2)
    counts = np.random.default_rng(0).poisson(full_factors[..., None] * P(TRUTH) + full_background).astype(np.float32)
    full = pb.SinogramScan(P, counts, FRAMES, factors=full_factors, background=full_background)

    tracemalloc.start()
    scan = pb.SinogramScan(P, counts, FRAMES, factors=factors, background=background)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < counts.nbytes / 4

    groups = [np.array([0, 1]), np.array([2])]
    for derive in (lambda s: s.for_run(), lambda s: s.merged(groups), lambda s: s.thinned(0.5, 0)):
        derived = derive(scan)
        assert_close(osem(derived), osem(derive(full)), 1e-6)
        assert derived.factors.strides[2] == derived.background.strides[2] == 0
        assert derived.subsets(np.arange(2), 2)[0].background.shape == (6, 19, 1, 2)
    as_list = pb.SinogramScan(P, counts, FRAMES, factors=factors, background=list(np.moveaxis(background, -1, 0)))
    np.testing.assert_array_equal(as_list.background, full_background)


def test_a_background_that_could_be_per_frame_or_per_tof_bin_is_refused(monkeypatch):
    P = tof_projector(3, monkeypatch)
    counts = np.ones((12, 19, 3, 3))
    with pytest.raises(pb.InputError, match=r"Give shape \(12, 19, 1, 3\)"):
        pb.SinogramScan(P, counts, FRAMES, background=np.ones((12, 19, 3)))
    assert_close(pb.SinogramScan(P, counts, FRAMES, background=np.ones((12, 19, 1, 3))).background, counts / 3)
    plain, counts = sinograms()
    with pytest.raises(pb.InputError, match="must have shape"):  # without TOF, a missing axis is a mistake
        pb.SinogramScan(plain, counts, FRAMES, background=np.ones((12, 3)))


@pytest.mark.parametrize("kind", ["sinograms", "events"])
def test_units_and_decay_state_reach_the_sidecar(kind, tmp_path, monkeypatch):
    def make_scan(**facts):
        return pb.SinogramScan(*sinograms(), FRAMES, **facts) if kind == "sinograms" else Events(1.0).scan(**facts)

    monkeypatch.setattr("pgdk_bridge.report.page.report_page", lambda *_, **__: "")
    pb.reconstruct(make_scan(units="Bq/mL", decay_corrected=True), method="osem", iterations=1).save(tmp_path)
    sidecar = json.loads((tmp_path / "pet.json").read_text("utf-8"))
    assert (sidecar["Units"], sidecar["ImageDecayCorrected"], sidecar["ImageDecayCorrectionTime"]) == ("Bq/mL", True, 0)
    assert make_scan(decay_corrected=False).sidecar == {"ImageDecayCorrected": False, "ImageDecayCorrectionTime": 0}
    assert make_scan().sidecar == {}
    for facts in ({"units": 1}, {"decay_corrected": "no"}):
        with pytest.raises(pb.InputError, match=next(iter(facts))):
            make_scan(**facts)


def test_norm_is_the_largest_singular_value():
    P = pb.LineProjector(*lines_in_a_plane(), GRID)
    A = P @ lopsided_kernel(GRID.shape)
    expected = np.linalg.norm(A(np.eye(144).reshape(12, 12, -1)).reshape(-1, 144), 2)
    assert A.norm() == pytest.approx(expected, rel=1e-4)
    assert A.norm(np, "cpu", num_iter=2) < A.norm(np, "cpu") == A.norm()
    scaled = [Diagonal(np.float32(scale), A.out_shape) @ A for scale in (1e-25, 3, 0)]
    assert [B.norm() / expected for B in scaled] == pytest.approx([1e-25, 3, 0], rel=1e-4, abs=0)
    assert PerFrame([A, scaled[1]]).norm() == pytest.approx(3 * expected, rel=1e-4)


def test_a_blur_far_wider_than_the_image_is_refused():
    with pytest.raises(pb.InputError, match="only 24 mm wide"):
        pb.GaussianBlur(GRID.shape, 1e9, 2)


def pairs_of_blocks():
    """Three flat blocks opposite three others. The views are the nine pairs, each of which sees a part of the image."""

    def crystals(angle):
        points = (np.arange(6) * 0.75 - 1.875 + 10j) * np.exp(1j * angle * np.pi / 6)
        return np.stack([points.real, points.imag, 0 * points.real], -1)

    start = np.array([crystals(first).repeat(6, 0) for first in (-1, 0, 1) for _ in range(3)])
    end = np.array([np.tile(crystals(second), (6, 1)) for _ in range(3) for second in (5, 6, 7)])
    return pb.LineProjector(start, end, pb.Grid((28, 20), 0.5))


def test_default_subsets_that_are_not_balanced_give_way_to_fewer():
    P = pairs_of_blocks()
    truth = np.zeros((28, 20, 1), np.float32)
    truth[10:18, 5:15] = 1e3
    scan = pb.SinogramScan(P, P(truth), pb.Frames.parse("1x1"))
    default = pb.reconstruct(scan, method="osem", iterations=10)
    assert (default.settings["subsets"], default.record["updates"]) == (1, [20])
    np.testing.assert_array_equal(default.image, osem(scan, subsets=1, iterations=20))
    with pytest.warns(pb.InputWarning, match="2 subsets see different parts of the image.*take 1"):
        given = pb.reconstruct(scan, method="osem", subsets=2, iterations=10)
    assert given.record["subsets"] == [2]
    assert pb.reconstruct(pb.SinogramScan(*sinograms(), FRAMES), method="osem", iterations=1).settings["subsets"] == 3


def rebinning(kind, shape):
    """Functions that sum pairs of views, as mashing does, or pairs of bins in each view, as axial compression does."""
    axis = 0 if kind == "mashing" else 1
    smaller = tuple(n // 2 if i == axis else n for i, n in enumerate(shape))
    pair = (lambda y: np.add.reduceat(y, np.arange(0, shape[axis], 2), axis), lambda y: y.repeat(2, axis))
    return pb.as_operator(pair, in_shape=shape, out_shape=smaller)


@pytest.mark.parametrize("kind", ["mashing", "compression"])
def test_rebinned_sinograms_keep_their_subsets(kind):
    P = pb.LineProjector(*lines_in_a_plane(48, 20), GRID)
    A = rebinning(kind, P.out_shape) @ P
    check_conformance(A)
    assert A.subset(1, 4)[0].inner.out_shape == (12, 20)  # a quarter of the views is projected
    dense = A(np.eye(144).reshape(12, 12, -1)).reshape(-1, 144)
    matrix = pb.as_operator(dense, in_shape=GRID.shape, out_shape=A.out_shape)
    counts = 20 * A(TRUTH)
    found, expected = (
        pb.reconstruct(pb.SinogramScan(B, counts, FRAMES), method="osem", iterations=2) for B in (A, matrix)
    )
    assert found.record["subsets"] == [6 if kind == "mashing" else 10] * 3
    assert_close(found.image, expected.image, 1e-4)


def test_a_projector_without_subsets_keeps_the_number_of_updates():
    P, counts = sinograms()
    functions = pb.as_operator((P, P.adjoint), in_shape=P.in_shape, out_shape=P.out_shape)
    with pytest.warns(pb.InputWarning, match="no subsets, so each iteration is 4 updates"):
        result = pb.reconstruct(pb.SinogramScan(functions, counts, FRAMES), method="osem", subsets=4, iterations=3)
    assert result.record["updates"] == [12] * 3
    assert_close(result.image, osem(pb.SinogramScan(P, counts, FRAMES), subsets=1, iterations=12), 1e-4)


def test_the_first_compilation_is_logged_once(caplog, monkeypatch):
    def compile_in(module):
        def loop():
            return 1

        loop.__module__ = module
        numba.njit(loop)()
        return [record.levelno for record in caplog.records if record.message == compiled.NOTICE]

    monkeypatch.setattr(compiled._notice, "was_given", False)
    assert compile_in(__name__) == []
    assert compile_in("pgdk_bridge.compiled") == compile_in("pgdk_bridge.compiled") == [logging.WARNING]
