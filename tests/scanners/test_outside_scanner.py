"""A scanner of another package gives its geometry, events and facts, and gets every correction.

The reader is the one of docs/plugins.md. Its events are traced photons, so the truth owes nothing to the model.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from conformance import DOCS
from petsird_files import has_tof

import pgdk_bridge as pb
from pgdk_bridge.corrections.scatter import estimate
from pgdk_bridge.scanners.cylindrical.geometry import BlockScanner
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.phantom import Solid, SolidPhantom
from pgdk_bridge.simulate.monte_carlo.physics import Physics

pytestmark = pytest.mark.filterwarnings("ignore:there is no dead-time model")

(READER,) = re.findall(r"# Add a scanner.*?```python\n(.*?)```", (DOCS / "plugins.md").read_text("utf-8"), re.DOTALL)
N_MODULES, AROUND, RINGS, PITCH, RADIUS = 20, 5, 8, 12.5, 208.0
SCANNER = BlockScanner(
    blocks_around=N_MODULES,
    crystals_around=AROUND,
    blocks_along=1,
    crystals_along=RINGS,
    pitch_around=PITCH,
    pitch_along=16.0,
    radius=RADIUS - 10,
    depth=10.0,
    rotation=0.0,
)
HALF_LIFE = 122.24  # of O-15
FRAMES = pb.Frames.parse("2x120")
COARSE = {"voxel_size": (14, 14, 16)}


def crystal_centres():
    angle = 2 * np.pi * np.arange(N_MODULES)[:, None] / N_MODULES
    ring, column = np.divmod(np.arange(RINGS * AROUND), AROUND)
    xy = (-1j * RADIUS + (column - (AROUND - 1) / 2) * PITCH) * np.exp(1j * angle)
    return np.stack(np.broadcast_arrays(xy.real, xy.imag, (ring - (RINGS - 1) / 2) * 16.0), -1)


def module_factors():
    """cos x cos / length^2 between the modules' middles is the same for all pairs on a circle."""
    apart = np.abs(np.arange(N_MODULES) - np.arange(N_MODULES)[:, None])
    return np.minimum(apart, N_MODULES - apart) >= N_MODULES // 4


def save(path, **arrays):
    usual = {"crystals": crystal_centres(), "module_pairs": module_factors(), "duration": 240, "nuclide": "O-15"}
    with path.open("wb") as file:
        np.savez(file, **usual | {"efficiencies": np.ones((N_MODULES, RINGS * AROUND))} | arrays)
    return path


@dataclass
class Study:
    path: Path
    mu_map: Path
    phantom: SolidPhantom
    activity: float

    def load(self, **options):
        return pb.load(self.path, **{"attenuation": self.mu_map} | COARSE | options)

    def means(self, **options):
        """In each frame, the activity in the phantom as a share of the truth, and the cold rod's concentration."""
        scan = self.load(**options)
        image = pb.reconstruct(scan, method="osem", subsets=6, iterations=5).image / self.activity
        shares = self.phantom.shares(scan.grid)
        total = image[sum(shares.values()) > 0].sum(0) / shares["warm"].sum()
        return {"total": total, "cold": image[shares["cold"] == 1].mean(0)}


def simulate(folder, regions, counts, seed):
    curves = {region.tissue: np.full(2, float(region.tissue == "warm")) for region in regions}
    phantom = SolidPhantom(regions, FRAMES, curves)
    physics = Physics(half_life=HALF_LIFE, randoms=1.0, dead_time=0, energy_window=(425, 650), energy_resolution=0.12)
    traced = MonteCarloScan(phantom, SCANNER, physics, counts, seed)
    streams = [traced.stream(frame, traced.events(frame)) for frame in range(2)]
    seconds, pairs, is_prompt, _ = map(np.concatenate, zip(*streams, strict=True))
    # The tracer numbers its crystals ring by ring, and the reader module by module.
    in_modules = np.arange(RINGS * N_MODULES * AROUND).reshape(RINGS, N_MODULES, AROUND).swapaxes(0, 1)
    first, second = np.argsort(in_modules.ravel())[pairs.T]
    efficiencies = traced.detector.efficiency.ravel()[in_modules].reshape(N_MODULES, -1)
    events = {"seconds": seconds, "first": first, "second": second, "is_prompt": is_prompt}
    grid = pb.Grid((60, 60, 28), 4.0)
    nib.save(nib.Nifti1Image(phantom.mu_map(grid), grid.affine), folder / "mu.nii")
    return Study(
        save(folder / "scan.ring", efficiencies=efficiencies, **events), folder / "mu.nii", phantom, traced.activity
    )


@pytest.fixture(scope="module")
def cylinder(tmp_path_factory):
    return simulate(
        tmp_path_factory.mktemp("cylinder"), (Solid("warm", (0, 0, 0), (95, 95, 48), is_cylinder=True),), 3e5, 1
    )


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    """Smaller than the cylinder, off the axis, and with a cold rod."""
    warm = Solid("warm", (35, -20, 0), (70, 70, 48), is_cylinder=True)
    cold = Solid("cold", (55, -20, 0), (32, 32, 48), is_cylinder=True)
    return simulate(tmp_path_factory.mktemp("head"), (warm, cold), 3e5, 2)


@pytest.fixture(autouse=True)
def _installed(install_part, monkeypatch, tmp_path_factory):
    install_part("pgdk_bridge.readers", "ring", READER)
    monkeypatch.setenv("PGDK_CACHE", str(tmp_path_factory.getbasetemp() / "ring-cache"))
    monkeypatch.setattr(estimate, "N_POINTS", 256)
    monkeypatch.setattr(estimate, "_N_ROUGH_POINTS", 64)
    monkeypatch.setattr(estimate, "_SAMPLED_LORS", 60_000)


def test_the_reader_imports_only_what_is_public():
    assert set(re.findall(r"^(?:from|import) (\S+)", READER, re.MULTILINE)) == {"numpy", "pgdk_bridge.plugins"}


@pytest.mark.filterwarnings("ignore:.*only one of the cylinder")
def test_calibrated_on_a_cylinder_another_phantom_is_right_and_needs_each_correction(cylinder, head, pgdk, tmp_path):
    factor = tmp_path / "factor.json"
    flags = ["--attenuation", cylinder.mu_map, "--voxel-size", *COARSE["voxel_size"]]
    done = pgdk("calibrate", cylinder.path, "--activity", cylinder.activity, *flags, "-o", factor)
    assert done.code == 0, done.err

    def means(**options):
        return head.means(frames=FRAMES, calibration=factor, **options)

    right = means()
    np.testing.assert_allclose(right["total"], 1, atol=0.05)  # in both frames, which are a half-life apart
    assert right["cold"].mean() < 0.15
    with_scatter = means(scatter="none")
    assert (with_scatter["total"] > 1.1).all() and (with_scatter["cold"] > right["cold"] + 0.07).all()
    assert (means(scatter="none", randoms=False)["total"] > with_scatter["total"] + 0.1).all()
    assert (means(scatter="none", attenuation=None)["total"] < 0.5).all()

    with np.load(head.path) as file:
        another = save(tmp_path / "b.ring", **dict(file) | {"efficiencies": np.roll(file["efficiencies"], 1)})
    with pytest.raises(pb.InputError, match="another normalisation"):
        pb.load(another, calibration=factor)


def test_the_frames_the_crop_and_the_facts(head, pgdk):
    with np.load(head.path) as file:
        seconds, is_prompt = file["seconds"], file["is_prompt"]
    whole = head.load(frames="30,60,150", scatter="none", shape=(32, 32, 8))
    np.testing.assert_array_equal(whole.frame_counts, np.histogram(seconds[is_prompt], [0, 30, 90, 240])[0])

    scan = head.load(scatter="none")
    corners = (scan.grid.affine @ np.array([[0, 0, 0, 1], [*np.subtract(scan.grid.shape, 1), 1]]).T)[:2]
    margins = np.array([[35 - 70, 35 + 70], [-20 - 70, -20 + 70]]) - corners
    assert ((margins * [1, -1] > 0) & (margins * [1, -1] < 80)).all()
    assert np.prod(scan.grid.shape) < np.prod(head.load(scatter="none", crop=False).grid.shape)
    facts = scan.acquisition
    assert (facts.nuclide, facts.is_decay_corrected, facts.decay_time, scan.resolution) == ("O15", True, 0, 8)
    assert facts.injection_time is facts.dose is facts.unit is None
    assert "InjectionStart" not in scan.sidecar

    info = json.loads(pgdk("info", head.path, "--json").out)
    assert (info["format"], info["prompts"], info["delays"]) == ("Ring", is_prompt.sum(), (~is_prompt).sum())


def test_the_background_holds_as_many_randoms_as_were_traced_and_can_be_replaced(head):
    scan = head.load(scatter="none", shape=(32, 32, 8))
    first, second = np.tril_indices(N_MODULES * RINGS * AROUND, -1)
    seen = []
    doubled = scan.with_background(lambda *bins: seen.append(bins) or 2 * scan.background_at(*bins))
    np.testing.assert_allclose(doubled.events(0)[0].background, 2 * scan.events(0)[0].background, rtol=1e-5)
    assert scan.with_background(lambda _, first, *__: 0.0 * first).events(0)[0].background is None

    with np.load(head.path) as file:
        efficiency, n_delays = file["efficiencies"].ravel(), (~file["is_prompt"]).sum()
    module = np.arange(len(efficiency)) // (RINGS * AROUND)
    all_pairs = (efficiency[first] * efficiency[second] * module_factors()[module[first], module[second]]).sum()
    _, first, second, _ = seen[0]
    ratio = scan.background_at(*seen[0]) / (n_delays * efficiency[first] * efficiency[second] / all_pairs)
    assert ratio.mean() == pytest.approx(1, abs=0.02) and ratio.std() < 0.12


@pytest.mark.skipif(not has_tof(), reason="the portable fallback has no time of flight")
@pytest.mark.filterwarnings("ignore:.*no delays")
def test_the_time_of_flight_and_the_axes_place_a_single_line(install_part, tmp_path):
    with_tof = READER.replace(".ring", ".tof").replace('file["is_prompt"]', 'file["is_prompt"], file["tof_bin"]')
    facts = 'tof_edges=np.arange(-210, 211, 20), tof_fwhm=30, axes="RPI",'
    install_part("pgdk_bridge.readers", "tof", with_tof.replace("resolution=8.0,", facts))
    # From y = -208 to y = +208, and 60 mm from the middle toward the second crystal.
    columns = {"seconds": 1, "first": 17, "second": 10 * RINGS * AROUND + 17, "is_prompt": True, "tof_bin": 13}
    scan = pb.load(
        save(tmp_path / "a.tof", **{name: [value] for name, value in columns.items()}),
        shape=(3, 31, 8),
        voxel_size=(10, 10, 16),
    )
    (events,) = scan.events(0)
    brightest = np.unravel_index(events.projector.adjoint(events.counts).argmax(), scan.grid.shape)
    np.testing.assert_allclose(scan.grid.affine @ [*brightest, 1], [0, -60, 8, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"seconds": [240_000]}, "time must lie from 0 to 240"),
        ({"first": [800]}, "crystal must lie from 0 to 799"),
        ({"second": [1]}, "efficiency or alive fraction in the file is 0"),
        ({"crystals": crystal_centres().reshape(-1, 3)}, "crystals needs the shape"),
        ({"crystals": crystal_centres() / 1000}, "must be in mm"),
        ({"efficiencies": np.ones(3)}, r"efficiencies needs the shape \(20, 40\)"),
        ({"module_pairs": np.tril(module_factors())}, "must be symmetric"),
    ],
)
def test_a_readers_mistakes_are_named(fault, message, tmp_path):
    path = save(tmp_path / "a.ring", **{"seconds": [1], "first": [0], "second": [400], "is_prompt": [True]} | fault)
    with pytest.raises(pb.InputError, match=rf"a\.ring: .*{message}"):
        pb.load(path)
