"""The estimate of scatter against photons that were traced through the phantom, with scatter of every order."""

import json
from contextlib import nullcontext

import numpy as np
import pytest
import yaml

import pgdk_bridge as pb
from pgdk_bridge.corrections.scatter import estimate
from pgdk_bridge.recon.identity import run_identity
from pgdk_bridge.recon.recipe import choose_recipe
from pgdk_bridge.scanners.cylindrical.geometry import BlockScanner
from pgdk_bridge.simulate.inveon.study import UNSCATTERED_ENDING
from pgdk_bridge.simulate.monte_carlo.phantom import Solid, SolidPhantom
from pgdk_bridge.workflow.calibrate import calibrate

FRAMES = "2x30"
VOXELS = (5, 5, 8)
TOLERANCE = 0.025  # after so few updates, even the true scatter leaves the warm level 1% low
# As wide as the Inveon, so that there are tails, but with few and large crystals.
SCANNER = BlockScanner(
    blocks_around=12,
    crystals_around=8,
    blocks_along=2,
    crystals_along=8,
    pitch_around=5.4,
    pitch_along=6.4,
    radius=80.0,
    depth=4.5,
    rotation=15.0,
)
ENDINGS = (".lst", UNSCATTERED_ENDING, "_trues.scn", ".nrm", ".atn", "_mu.img")


@pytest.fixture(scope="module")
def rat(simulate):
    """A cylinder with a cold rod, longer than its mu map. The tracer is at one end first, and everywhere later."""
    regions = (
        Solid("water", (0, 0, 0), (24, 24, 70), is_cylinder=True),
        Solid("one end", (0, 0, 41), (24, 24, 29), is_cylinder=True),
        Solid("cold rod", (6, -4, 0), (11, 11, 70), is_cylinder=True),
    )
    curves = {"water": np.array([0, 1.0]), "one end": np.array([2.0, 1]), "cold rod": np.zeros(2)}
    return simulate(SolidPhantom(regions, pb.Frames.parse(FRAMES), curves), 4e5, ENDINGS, SCANNER)


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(estimate, "N_POINTS", 256)
    monkeypatch.setattr(estimate, "_N_ROUGH_POINTS", 64)
    monkeypatch.setattr(estimate, "_SAMPLED_LORS", 60_000)


def load(rat, ending=".lst", **options):
    usual = {"attenuation": rat("_mu.img"), "voxel_size": VOXELS, "crop": False}
    timing = {"frames": FRAMES, "dead_time": rat("_dead_time.csv")} if ending.endswith(".lst") else {}
    return pb.load(rat(ending), norm=rat(".nrm"), **usual | timing | options)


def warm_and_cold(rat, scan):
    image = pb.reconstruct(scan, method="osem", subsets=12, iterations=2).image[..., 1]
    shares = rat.phantom.shares(scan.grid)
    return np.array([image[shares[tissue] > 0.99].mean() for tissue in ("water", "cold rod")])


@pytest.fixture(scope="module")
def rebinned(rat):
    """The scans with scatter left in, and without scattered events. Their bins are few, so they are quick."""
    return [load(rat, ending, scatter="none", rebin="ssrb") for ending in (".lst", UNSCATTERED_ENDING)]


def test_a_cylinder_with_a_cold_rod_comes_out_as_from_its_unscattered_events(rat, rebinned):
    uncorrected, unscattered = (warm_and_cold(rat, scan) for scan in rebinned)
    scan = load(rat, rebin="ssrb")
    assert scan.scatter.tail_factor == pytest.approx(1, abs=0.2)
    assert ((uncorrected - unscattered) / unscattered[0] > 0.035).all()
    np.testing.assert_allclose(warm_and_cold(rat, scan), unscattered, atol=TOLERANCE * unscattered[0])

    # The scatter follows the tracer along the axis, from frame to frame.
    def in_quarters(sinograms):
        return np.array([part.sum((0, 1, 2)) for part in np.array_split(sinograms, 4, axis=2)])

    scattered = in_quarters(rebinned[0].counts - rebinned[1].counts)
    assert scattered[2:, 0].sum() > 2 * scattered[:2, 0].sum()
    estimated = in_quarters(scan.background - rebinned[0].background)
    np.testing.assert_allclose(estimated / scattered.sum(0), scattered / scattered.sum(0), atol=0.04)


def true_fractions(rebinned):
    with_scatter, without = (scan.frame_counts - scan.background.sum((0, 1, 2)) for scan in rebinned)
    return 1 - without / with_scatter


def test_without_randoms_the_model_itself_gives_the_scale(rat, rebinned):
    scan = load(rat, randoms=False)
    assert scan.scatter.tail_factor is None
    np.testing.assert_allclose(scan.scatter.fractions(scan.frames), true_fractions(rebinned), rtol=0.12)
    unscattered = warm_and_cold(rat, load(rat, UNSCATTERED_ENDING, scatter="none", randoms=False))
    np.testing.assert_allclose(warm_and_cold(rat, scan), unscattered, atol=TOLERANCE * unscattered[0])


def test_sinograms_of_trues_are_corrected_and_their_frames_can_be_joined(rat, rebinned):
    scan = load(rat, "_trues.scn", frames="60")
    (fraction,) = scan.scatter.sidecar(scan.frames)["ScatterFraction"]
    assert fraction / 100 == pytest.approx(true_fractions(rebinned).mean(), rel=0.1)


def test_a_run_records_the_estimate_and_shows_it(rat, pgdk, tmp_path):
    files = ["--norm", rat(".nrm"), "--attenuation", rat("_mu.img"), "--dead-time", rat("_dead_time.csv")]
    quick = ["--rebin", "ssrb", "--voxel-size", *VOXELS, "--method", "osem", "--iterations", 1, "--hold-out", 0.2]
    estimated = ["--frames", FRAMES, "--energy-resolution", 0.15]
    done = pgdk("reconstruct", rat(".lst"), *files, *quick, *estimated, "-o", tmp_path)
    assert done.code == 0, done.err
    run = yaml.safe_load((tmp_path / "run.yaml").read_text("utf-8"))
    sidecar = json.loads((tmp_path / "pet.json").read_text("utf-8"))
    assert run["record"]["warnings"] == []
    assert run["record"]["scatter"]["method"].endswith("scaled by the tails")
    assert sidecar["Corrections"]["Scatter"] == "single scatter simulation for 350 to 650 keV at 15.0% resolution"
    assert sidecar["ScatterFraction"] == pytest.approx(100 * np.array(run["record"]["scatter_fraction"]))
    assert '<h2 id="scatter">' in (tmp_path / "report.html").read_text("utf-8")


def quick_run(rat, pgdk, folder, *flags):
    """The warnings and the corrections that a run records."""
    usual = ["--norm", rat(".nrm"), "--dead-time", "none", "--rebin", "ssrb", "--voxel-size", 3, 3, 6.4]
    done = pgdk("reconstruct", rat(".lst"), *usual, "--method", "osem", "--iterations", 1, *flags, "-o", folder)
    assert done.code == 0, done.err
    return recorded(folder)


def recorded(folder):
    run = yaml.safe_load((folder / "run.yaml").read_text("utf-8"))
    return run["record"]["warnings"], json.loads((folder / "pet.json").read_text("utf-8"))["Corrections"]


@pytest.mark.filterwarnings("default:no --attenuation", "default:scatter is not corrected")
def test_a_run_says_which_corrections_it_lacks(rat, pgdk, tmp_path):
    (warning,), corrections = quick_run(rat, pgdk, tmp_path / "a")
    assert "attenuation is not corrected" in warning
    assert corrections["Attenuation"] == corrections["Scatter"] == "none"
    (warning,), corrections = quick_run(rat, pgdk, tmp_path / "b", "--attenuation", rat(".atn"))
    assert "scatter is not corrected" in warning and corrections["Scatter"] == "none"


@pytest.mark.parametrize("shift", [8, -4])
def test_a_mu_map_that_is_off_the_body_is_found(rat, pgdk, tmp_path, shift):
    moved = ["--attenuation", rat("_mu.img"), f"--attenuation-transform={shift},0,0"]
    warning = quick_run(rat, pgdk, tmp_path, *moved)[0][-1]
    assert "off the body" in warning
    np.testing.assert_allclose(np.array(warning.rpartition("=")[2].split(","), float)[:2], 0, atol=2)


def test_a_run_of_release_0_2_0_is_repeated_without_scatter(rat, pgdk, tmp_path):
    assert quick_run(rat, pgdk, tmp_path, "--attenuation", rat("_mu.img"), "--scatter", "none")[0] == []
    run = yaml.safe_load((tmp_path / "run.yaml").read_text("utf-8"))
    assert run.pop("scatter") == run["dead_time"] == "none"
    run["versions"]["pgdk-bridge"] = "0.2.0"
    (tmp_path / "old.yaml").write_text(yaml.safe_dump(run))
    assert pgdk("reconstruct", tmp_path / "old.yaml", "-o", tmp_path / "again").code == 0
    np.testing.assert_array_equal(*(pb.load(tmp_path / name).data for name in ("pet.nii.gz", "again/pet.nii.gz")))
    assert pgdk("reconstruct", tmp_path / "old.yaml", "--scatter", "estimate", "-o", tmp_path / "new").code == 0
    assert recorded(tmp_path / "new")[1]["Scatter"].startswith("single scatter")


@pytest.mark.filterwarnings("ignore:.*parts of the cylinder differ")
def test_a_calibration_gives_its_own_scan_its_activity_with_and_without_scatter(rat, pgdk, tmp_path):
    common = {"norm": rat(".nrm"), "attenuation": rat("_mu.img"), "rebin": "ssrb", "voxel_size": (2, 2, 3.2)}
    common |= {"frames": pb.Frames([30], [30]), "dead_time": "none"}
    levels = {}
    for scatter in ("none", None):
        path = tmp_path / f"{scatter}_.json"
        calibrate(rat(".lst"), path, activity=1000, overwrite=False, scatter=scatter, **common)
        with pytest.warns(pb.InputWarning, match="so this scan is not either") if scatter else nullcontext():
            scan = pb.load(rat(".lst"), calibration=path, **common)
        assert (scan.scatter is None) == (scatter == "none")
        image = pb.reconstruct(scan, method="osem", subsets=8, iterations=5).image[..., 0]
        levels[scatter] = image[rat.phantom.shares(scan.grid)["water"] > 0.99].mean()
    assert list(levels.values()) == pytest.approx([1000, 1000], rel=0.05)


def test_events_without_scatter_lose_none_to_the_estimate(rat, rebinned):
    with pytest.warns(pb.InputWarning, match="allow only 0.[01]. times the simulated scatter"):
        scan = load(rat, UNSCATTERED_ENDING, rebin="ssrb")
    unscattered = warm_and_cold(rat, rebinned[1])
    np.testing.assert_allclose(warm_and_cold(rat, scan), unscattered, atol=0.015 * unscattered[0])


def test_a_wrong_window_draws_a_warning_and_a_checkpoint_survives_rounding(rat):
    with pytest.warns(pb.InputWarning, match="times the simulated scatter"):
        scan = load(rat, rebin="ssrb", energy_window=(490, 650), energy_resolution=0.05)

    def identity():
        return run_identity(scan, choose_recipe(scan, {"method": "osem"})), scan.signature()

    hashed, signature = identity()
    scan.background *= np.float32(1 + 1e-6)
    assert identity()[0] == hashed
    np.testing.assert_allclose(identity()[1], signature, rtol=1e-4)
    scan.background *= np.float32(1.01)
    assert not np.allclose(identity()[1], signature, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attenuation": None, "scatter": "estimate"}, "needs a mu map"),
        ({"attenuation": ".atn", "scatter": "estimate"}, "needs a mu map"),
        ({"energy_window": (550, 650)}, "hold 511 keV"),
        ({"energy_resolution": 14.6}, "energy_resolution is '14.6'"),
        ({"attenuation": None, "energy_window": (400, 650)}, "serve only --scatter estimate"),
    ],
)
def test_an_estimate_that_cannot_be_made_is_refused(rat, options, message):
    if options.get("attenuation"):
        options = options | {"attenuation": rat(options["attenuation"])}
    with pytest.raises(pb.InputError, match=message):
        load(rat, **options)
