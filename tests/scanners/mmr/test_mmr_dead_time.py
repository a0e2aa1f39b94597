"""Dead time from the singles, against events that were thinned by each bucket's loss."""

import numpy as np
import pytest
from mmr_files import PROMPT, SINGLES_TAG, SMALL, Norm, detected, timed, write_list_mode

import pgdk_bridge as pb

CONSTANTS = (-1.1160431e-06, 4.8831783e-13)  # of the size that a real normalisation has
COARSE = {"voxel_size": (8, 8, 8.125), "crop": False, "randoms": False}
STILL = {"isotope name": None, "isotope gamma halflife (sec)": 1e9}
N_BUCKETS = 12


def reports(rates, ticks):
    """The words and the ticks of every bucket's report at each of `ticks`. `rates` has a row for each."""
    words = SINGLES_TAG | np.arange(N_BUCKETS) << 19 | np.broadcast_to(rates, (len(ticks), N_BUCKETS)).astype(int) // 8
    return words.ravel(), np.repeat(ticks, N_BUCKETS)


def write_scan(path, address, ticks, singles):
    words = timed(np.concatenate([address | PROMPT, singles[0]]), np.concatenate([ticks, singles[1]]), 3000)
    return write_list_mode(path, words, STILL)


@pytest.fixture(scope="module")
def norm(tmp_path_factory):
    return Norm().write(tmp_path_factory.mktemp("norm") / "a.n", dead_time=CONSTANTS)


@pytest.fixture(scope="module")
def events():
    """Two equal sources, near the two ends of the scanner."""
    rng = np.random.default_rng(0)
    address = detected(np.repeat([[10.0, 0, -18], [-10, 0, 18]], 150_000, 0) + rng.normal(0, 3, (300_000, 3)), rng)
    return address, rng.integers(3000, size=len(address))


def test_each_frame_loses_what_its_singles_say(tmp_path, norm, events):
    """The losses are those of NiftyPET's model at 50, 100 and 200 thousand singles a second."""
    singles = reports(np.repeat([5e4, 1e5, 2e5], 2)[:, None], [0, 999, 1000, 1999, 2000, 2999])
    path = write_scan(tmp_path / "a.l", *events, singles)
    scan = pb.load(path, norm=norm, frames="3x1", **COARSE)
    np.testing.assert_allclose(1 - scan.exposure, [0.054, 0.106, 0.2], atol=0.001)
    assert scan.sidecar["Corrections"]["DeadTime"] == "from the singles"
    uncorrected = pb.load(path, norm=norm, frames="3x1", dead_time="none", **COARSE)
    np.testing.assert_allclose(uncorrected.exposure, 1, rtol=1e-5)
    assert uncorrected.sidecar["Corrections"]["DeadTime"] == "none"
    (tmp_path / "table.csv").write_text("start[s],end[s],factor\n0,3,1.25\n")
    np.testing.assert_allclose(pb.load(path, norm=norm, dead_time=tmp_path / "table.csv", **COARSE).exposure, 2.4, 1e-5)


def test_sources_beside_busy_and_quiet_buckets_both_come_back(tmp_path, norm, events):
    address, ticks = events
    rates = np.repeat([4e5, 5e4], 6)
    ring_1, position_1, ring_2, position_2 = SMALL.crystals(address)
    of_pair = rates[ring_1 // 8 * 6 + position_1 // 18] + rates[ring_2 // 8 * 6 + position_2 // 18]
    is_kept = np.random.default_rng(1).random(len(address)) < np.exp(CONSTANTS[0] * of_pair / 2)
    singles = reports(rates, [0, 2000])
    thinned = write_scan(tmp_path / "a.l", address[is_kept], ticks[is_kept], singles)

    def ends(path, **options):
        scan = pb.load(path, norm=norm, **COARSE, **options)
        image = pb.reconstruct(scan, method="osem", subsets=2, iterations=4).image
        return np.array([half.sum() for half in np.array_split(image, 2, axis=2)])

    truth = ends(write_scan(tmp_path / "b.l", address, ticks, singles), dead_time="none")
    np.testing.assert_allclose(ends(thinned, dead_time="none") / truth, [0.65, 0.94], atol=0.03)
    np.testing.assert_allclose(ends(thinned), truth, rtol=0.025)


def test_what_the_model_lacks_is_named(tmp_path, norm, events):
    address, ticks = (values[:500] for values in events)
    with pytest.warns(pb.InputWarning, match="the file reports no singles, so dead time is not corrected"):
        scan = pb.load(write_scan(tmp_path / "a.l", address, ticks, reports(0, [0])), norm=norm, **COARSE)
    assert scan.sidecar["Corrections"]["DeadTime"] == "none"
    path = write_scan(tmp_path / "a.l", address, ticks, reports(1e5, [0]))
    with pytest.warns(pb.InputWarning, match="dead time, whose constants it holds, is not corrected"):
        pb.load(path, **COARSE)
    with pytest.raises(pb.InputError, match="one of them is damaged; give --dead-time"):
        pb.load(path, norm=Norm().write(tmp_path / "b.n", dead_time=(1.0, 0)), **COARSE)
