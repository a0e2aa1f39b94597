"""What `pgdk simulate --inveon` writes about scatter."""

import numpy as np
import pytest

import pgdk_bridge as pb
from pgdk_bridge.scanners.inveon.packets import PacketStream
from pgdk_bridge.simulate.inveon.histogram import Histogrammer
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.inveon.scatter import SmoothScatter
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.phantom import Solid, SolidPhantom
from pgdk_bridge.simulate.monte_carlo.physics import Physics


def events_of(path):
    return np.concatenate([np.stack([c.first, c.second, c.prompt], 1) for c in PacketStream(path)])


def test_the_smoothed_scatter_follows_the_tracer_and_predicts_another_draw():
    body = Solid("water", (0, 0, 0), (20, 20, 45), is_cylinder=True)
    regions = (body, Solid("early", (-9, 0, -25), (6, 6, 6)), Solid("late", (4, 9, 20), (6, 6, 6)))
    curves = {"water": np.zeros(2), "early": np.array([1, 0]), "late": np.array([0, 1])}
    acquisition = MonteCarloScan(
        SolidPhantom(regions, pb.Frames.parse("2x10"), curves), SCANNERS["small"], Physics(), 4e5, 0
    )
    histogrammer = Histogrammer(acquisition.detector, 38)
    efficiency, _ = histogrammer.expectations(acquisition.layers)
    events = [acquisition.events(frame) for frame in range(2)]
    scatter = SmoothScatter(histogrammer, efficiency, events)
    parts = {
        "radial": np.arange(38) // 8,
        "view and side": np.arange(48)[:, None] // 12 * 2 + np.arange(38) // 19,
        "along": sum(histogrammer.mean_rings()).astype(int)[:, None, None] // 32,
    }
    for frame in range(2):
        expected = (scatter.normalised([frame]) * efficiency).ravel()
        assert expected.sum() == pytest.approx(len(histogrammer.bins(events[frame].scattered)), rel=1e-3)
        fresh = histogrammer.bins(acquisition.events(frame).scattered)
        for name, part in parts.items():
            part = np.broadcast_to(part, (len(efficiency), 48, 38)).ravel()
            misplaced = np.abs(np.bincount(part, expected) - np.bincount(part[fresh], minlength=part.max() + 1))
            assert misplaced.sum() < 0.07 * len(fresh), name


def test_the_unscattered_list_mode_is_the_same_scan_less_its_scatter(pgdk, tmp_path):
    command = ["simulate", "--inveon", "rat", "--counts", 5e4, "--energy-window", 400, 600, "-o", tmp_path]
    done = pgdk(*command, "--unscattered")
    whole, unscattered = (events_of(tmp_path / name) for name in ("rat.lst", "rat_unscattered.lst"))
    remaining = iter(whole.tolist())
    assert all(event in remaining for event in unscattered.tolist())  # each, and in the same order
    n_delays = (whole[:, 2] == 0).sum()
    assert (unscattered[:, 2] == 0).sum() == n_delays
    fraction = (len(whole) - len(unscattered)) / (len(whole) - 2 * n_delays)
    assert float(done.out.split("scatter fraction is ")[1].split("%")[0]) == pytest.approx(100 * fraction, abs=0.2)
    assert 0.1 < fraction < 0.2
    assert "lld 400\nuld 600" in (tmp_path / "rat.lst.hdr").read_text()
    assert "scatter: none" in (tmp_path / "rat_unscattered.yaml").read_text()
    assert pgdk(*command, "--overwrite").code == 0
    assert not list(tmp_path.glob("*unscattered*"))  # they would belong to another scan


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--unscattered", "the 2D scan has no photons"),
        ("--inveon rat --petsird brain", "not both"),
        ("--petsird brain --scanner small", "--scanner needs --inveon"),
        ("--petsird mouse", "must be brain"),
        ("--inveon rat --energy-window 650 350", "must hold 511 keV"),
        ("--inveon rat --energy-window nan 650", "must hold 511 keV"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(pgdk, tmp_path, flags, cause):
    done = pgdk("simulate", *flags.split(), "-o", tmp_path / "study")
    assert (done.code, cause in done.err, list(tmp_path.iterdir())) == (2, True, [])
