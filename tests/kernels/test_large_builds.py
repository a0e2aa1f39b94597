"""Slabs, the file of rounds and interruptions never change a kernel, and memory does not grow with the rounds."""

import shutil
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import twins

import pgdk_bridge as pb
from pgdk_bridge.compiled.window_places import places_of_voxels, voxels_of_places
from pgdk_bridge.kernels import itepgd, round_file, slabs
from pgdk_bridge.kernels.history import History
from pgdk_bridge.kernels.region import KernelRows, Region
from pgdk_bridge.operators.blur import GaussianBlur

OPTIONS = {"rounds": 4, "neighbours": 20, "window": 3, "max_window": 9}


@pytest.fixture(scope="module")
def frames():
    """Two tissues in a noisy volume, with a brief hot spot that the reference has to keep."""
    rng = np.random.default_rng(0)
    clean = np.zeros((12, 11, 13, 12), np.float32)
    clean[:7, 2:9, 2:] = np.linspace(1, 3, 12)
    clean[7:10, 2:9, 2:] = np.linspace(4, 1, 12)
    clean[2:5, 4:7, 5:8, 5] *= 3
    return clean * rng.gamma(30, 1 / 30, clean.shape).astype(np.float32)


@pytest.fixture
def rounds_run(monkeypatch):
    """Notes the number of each round that is fitted. In round `stop_at` it raises Ctrl-C, once."""
    seen = type("Seen", (list,), {"stop_at": None})()
    fit = itepgd.fit

    def noting(work, *more):
        if work.round_number == seen.stop_at:
            seen.stop_at = None
            raise KeyboardInterrupt
        seen.append(work.round_number)
        return fit(work, *more)

    monkeypatch.setattr(itepgd, "fit", noting)
    return seen


def assert_same(found, expected):
    for part in ("indptr", "indices", "data"):
        np.testing.assert_array_equal(getattr(found.to_scipy(), part), getattr(expected.to_scipy(), part))


def interrupt(frames, rounds_run, folder, in_round, **options):
    rounds_run.stop_at = in_round
    with pytest.raises(KeyboardInterrupt):
        pb.itepgd_kernel(frames, checkpoint=folder, **OPTIONS | options)
    rounds_run.clear()


def test_places_equal_their_twins():
    rng = np.random.default_rng(0)
    offsets = np.int32([-40, -7, -1, 0, 1, 7, 40])
    rows = rng.integers(40, 90, 30, np.int32)
    neighbours = rows[:, None] + rng.choice(offsets, (30, 5))
    neighbours[::4, 3:] = -1
    places = np.empty(neighbours.shape, np.int16)
    places_of_voxels(rows, neighbours, np.searchsorted(offsets, np.arange(-40, 41)).astype(np.int16), places)
    np.testing.assert_array_equal(places, twins.places_of_voxels(rows, neighbours, offsets))
    voxels = places.astype(np.int32)
    voxels_of_places(rows, voxels, offsets)
    np.testing.assert_array_equal(voxels, twins.voxels_of_places(rows, places, offsets))
    np.testing.assert_array_equal(voxels, neighbours)


@pytest.mark.parametrize(
    ("shape", "window"), [((6, 7, 8), 5), ((9, 3, 2), 7), ((150, 150), 0)], ids=["3D", "narrow", "too wide for int16"]
)
def test_the_history_merges_as_the_twin_does(shape, window, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_BYTES", 1000)
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < 30 / np.prod(shape)
    mask.flat[[0, -1]] = True
    region = Region(mask, window)
    indices = np.indices(region.shape).reshape(3, -1)
    in_window = np.abs(indices[:, region.rows, None] - indices[:, None]).max(0) <= (window // 2 or 150)
    candidates = np.array([rng.choice(np.flatnonzero(inside), 12, replace=False) for inside in in_window], np.int32)
    neighbours = rng.permuted(np.tile(candidates, (3, 1, 1)), axis=2)[..., :6].copy()
    neighbours[:, ::5, 1:] = -1
    weights = rng.random(neighbours.shape, np.float32) * (neighbours >= 0)

    merged = KernelRows(np.empty_like(neighbours[0]), np.empty_like(weights[0]))
    history = History(region, 6, window)
    with history.opened(3, None):
        for fitted in zip(neighbours, weights, strict=True):
            history.add(KernelRows(*fitted), np.full(len(region.rows), window))
        history.merge_into(merged)
    for row, (voxels, means) in enumerate(zip(*merged, strict=True)):
        found = {voxel: mean for voxel, mean in zip(voxels.tolist(), means, strict=True) if voxel >= 0}
        assert found == pytest.approx(twins.merge_row(neighbours[:, row], weights[:, row]), rel=1e-5)


@pytest.mark.parametrize("slab_bytes", [1, 20_000])
@pytest.mark.parametrize("fwhm", [(2.5, 1, 4), (0, 3, 3), 0])
def test_rows_blurred_in_slabs_equal_the_whole_blur(frames, fwhm, slab_bytes, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_BYTES", slab_bytes)
    region = Region(frames.any(-1), 0)
    expected = GaussianBlur(region.shape, fwhm, 1)(frames)[frames.any(-1)]
    np.testing.assert_array_equal(region.blurred_rows(region.crop(frames), fwhm), expected)


@pytest.mark.parametrize("kind", ["default", "paper", "guided", "guided and static"])
def test_a_kernel_depends_neither_on_the_slabs_nor_on_where_the_rounds_lie(frames, kind, monkeypatch):
    options = OPTIONS | {"preset": "paper" if kind == "paper" else None}
    if "guided" in kind:
        options["guide"] = frames[..., 0].round()
    if "static" in kind:
        frames = frames[..., 4:6]
    monkeypatch.setattr(slabs, "SLAB_BYTES", 2**40)
    whole = pb.itepgd_kernel(frames, **options)
    monkeypatch.setattr(slabs, "SLAB_BYTES", 7000)
    monkeypatch.setattr(round_file, "MOST_BYTES_IN_MEMORY", 0)
    assert_same(pb.itepgd_kernel(frames, **options), whole)


def test_memory_does_not_grow_with_the_rounds(frames, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_BYTES", 100_000)
    monkeypatch.setattr(round_file, "MOST_BYTES_IN_MEMORY", 0)
    frames = np.tile(frames[..., :4], (3, 2, 1, 1))
    peaks = []
    for rounds in (2, 2, 8):  # the first build may load the compiled loops
        tracemalloc.start()
        kernel = pb.itepgd_kernel(frames, neighbours=50, window=5, max_window=5, rounds=rounds)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    one_round = 6 * 50 * kernel.settings["mask_voxels"]
    assert peaks[2] - peaks[1] < one_round / 4


@pytest.mark.parametrize("in_round", [1, 3, 4])
@pytest.mark.parametrize("reference", ["multiply", "mixed"])
def test_an_interrupted_build_goes_on_to_the_same_kernel(frames, rounds_run, tmp_path, reference, in_round):
    options = {"reference": reference, "kem": None if reference == "multiply" else lambda K: K(K(frames)) + 0.01}
    expected = pb.itepgd_kernel(frames, **OPTIONS | options)
    interrupt(frames, rounds_run, tmp_path, in_round, **options)
    assert_same(pb.itepgd_kernel(frames, checkpoint=tmp_path, **OPTIONS | options), expected)
    assert rounds_run == list(range(in_round, 5))
    assert not list(tmp_path.iterdir())


def test_windows_that_have_grown_stay_so_after_an_interruption(frames, rounds_run, tmp_path):
    options = {"preset": "paper", "neighbours": 27, "rounds": 5}
    expected = pb.itepgd_kernel(frames, **OPTIONS | options)
    matrix = expected.to_scipy().tocoo()
    steps = np.subtract(*(np.unravel_index(voxels, frames.shape[:3]) for voxels in (matrix.row, matrix.col)))
    assert np.abs(steps).max() > 2
    interrupt(frames, rounds_run, tmp_path, 4, **options)
    assert_same(pb.itepgd_kernel(frames, checkpoint=tmp_path, **OPTIONS | options), expected)


def test_an_interruption_after_the_rounds_repeats_none(frames, rounds_run, tmp_path, monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(itepgd, "guide_rows", stop)
        interrupt(frames, rounds_run, tmp_path, None)
    resumed = pb.itepgd_kernel(frames, checkpoint=tmp_path, **OPTIONS)
    assert not rounds_run
    assert_same(resumed, pb.itepgd_kernel(frames, **OPTIONS))


@pytest.mark.parametrize(("damage", "next_round"), [("cut short", 3), ("one bit", 2), ("zeros", 1)])
def test_a_damaged_round_is_made_again(frames, rounds_run, tmp_path, damage, next_round):
    expected = pb.itepgd_kernel(frames, **OPTIONS)
    interrupt(frames, rounds_run, tmp_path, 4)
    (path,) = tmp_path.iterdir()
    stored = bytearray(path.read_bytes())
    if damage == "one bit":
        stored[len(stored) // 2] ^= 1
    path.write_bytes({"cut short": stored[:-1], "one bit": stored, "zeros": bytes(len(stored))}[damage])
    assert_same(pb.itepgd_kernel(frames, checkpoint=tmp_path, **OPTIONS), expected)
    assert rounds_run == list(range(next_round, 5))


@pytest.mark.parametrize("change", ["frames", "seed", "mask", "guide", "voxel_size"])
def test_another_build_takes_over_no_round(frames, rounds_run, tmp_path, change):
    interrupt(frames, rounds_run, tmp_path, 3)
    changed = frames.copy()
    changed[5, 5, 5, 5] *= 1.01
    mask = frames.any(-1)
    values = {"frames": changed, "seed": 1, "mask": mask, "guide": frames[..., 0].round(), "voxel_size": (1, 1, 3)}
    pb.itepgd_kernel(**{"frames": frames, change: values[change]}, checkpoint=tmp_path, **OPTIONS)
    assert rounds_run == [1, 2, 3, 4]


@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_a_disk_without_room_is_refused_before_the_first_round(
    frames, rounds_run, tmp_path, monkeypatch, has_checkpoint
):
    monkeypatch.setattr(round_file, "MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(pb.InputError, match="checkpoint elsewhere" if has_checkpoint else "set TMPDIR"):
        pb.itepgd_kernel(frames, checkpoint=tmp_path if has_checkpoint else None, **OPTIONS)
    assert not rounds_run
