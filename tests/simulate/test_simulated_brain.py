"""The simulated PETSIRD file, read with the format's own package and by the format's own rules."""

from importlib import metadata
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

import pgdk_bridge as pb
from pgdk_bridge.fitting.tables.blood import read_recording
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.phantom import Solid, SolidPhantom
from pgdk_bridge.simulate.petsird import brain
from pgdk_bridge.workflow.simulate_study import simulate_petsird_study


@pytest.fixture(scope="module")
def petsird():
    return pytest.importorskip("petsird")


def read(petsird, path):
    """Events are rows of both detection bins, the TOF bin, and the start of their block in s."""
    with petsird.BinaryPETSIRDReader(str(path)) as reader:
        scanner = reader.read_header().scanner
        blocks = [block.value for block in reader.read_time_blocks()]

    def events(kind):
        lists = ((b.time_interval.start / 1000, getattr(b, kind)[0][0]) for b in blocks if hasattr(b, kind))
        return np.array([(*e.detection_bins, e.tof_idx, start) for start, own in lists for e in own], int)

    modules = scanner.scanner_geometry.replicated_modules[0]
    elements = modules.object.detecting_elements
    middle = np.mean([corner.c for corner in elements.object.shape.corners], 0)
    in_module = np.array([[*element.matrix @ [*middle, 1], 1] for element in elements.transforms])
    return SimpleNamespace(
        scanner=scanner,
        centres=np.concatenate([in_module @ module.matrix.T for module in modules.transforms]),
        prompts=events("prompt_events"),
        delays=events("delayed_events"),
        dead_time=[block for block in blocks if isinstance(block, petsird.DeadTimeTimeBlock)],
    )


@pytest.fixture(scope="module")
def folder(petsird, tmp_path_factory):
    folder = tmp_path_factory.mktemp("brain")
    simulate_petsird_study(folder, "brain", counts=6e4, seed=0, overwrite=False, unscattered=True)
    return folder


def test_a_point_comes_back_from_its_lines_and_tof_bins(petsird, tmp_path):
    from pgdk_bridge.simulate.petsird.list_mode import write_list_mode

    source = np.array([55, -30, 21])
    point = SolidPhantom(
        (Solid("point", tuple(source), (0.1, 0.1, 0.1)),), pb.Frames.parse("5"), {"point": np.ones(1)}, 0
    )
    write_list_mode(MonteCarloScan(point, brain.SCANNER, brain.PHYSICS, 2e4, 0), tmp_path / "point")
    file = read(petsird, tmp_path / "point")
    first, second, tof_bin, _ = file.prompts.T
    assert (first >= second).all()
    start, end = file.centres[first], file.centres[second]
    direction = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
    is_true = np.linalg.norm(np.cross(source - start, direction), axis=1) < 6
    assert is_true.sum() == pytest.approx(len(file.prompts) - len(file.delays), rel=0.02)
    # The edges are (t1 - t2) c / 2, so a positive value lies toward the second detector.
    edges = file.scanner.tof_bin_edges[0][0].edges
    places = ((start + end) / 2 + ((edges[1:] + edges[:-1]) / 2)[tof_bin, None] * direction)[is_true]
    np.testing.assert_allclose(places.mean(0), source, atol=0.6)
    stated = np.hypot(file.scanner.tof_resolution[0][0] / 2.3548, (edges[1] - edges[0]) / np.sqrt(12))
    assert ((places - source) * direction[is_true]).sum(1).std() == pytest.approx(stated, rel=0.03)


def test_the_header_and_the_images_beside_it_predict_the_trues(petsird, folder):
    from petsird.helpers import get_detection_efficiency

    file = read(petsird, folder / "brain_unscattered.petsird")
    truth, mu = pb.load(folder / "brain_truth.nii.gz"), nib.load(folder / "brain_mu.nii.gz")
    frames, rate = truth.frames, np.log(2) / 6586.2
    assert [block.time_interval.stop for block in file.dead_time] == (1000 * frames.end).tolist()
    alive = [block.alive_time_fractions.singles_alive_time_fractions[0][0] ** 2 for block in file.dead_time]
    seconds = (np.exp(-rate * frames.start) - np.exp(-rate * frames.end)) / rate
    annihilations_per_mm3 = truth.data @ (seconds * alive) * 0.967 / 1000

    n_bins = len(file.centres)
    drawn = np.sort(np.random.default_rng(0).integers(n_bins, size=(100_000, 2)))[:, ::-1]
    efficiency = np.array([get_detection_efficiency(file.scanner, (0, 0), a, b) for a, b in drawn.tolist()])
    start, end = nib.affines.apply_affine(np.linalg.inv(mu.affine), file.centres[drawn[efficiency > 0].T])
    steps = (np.arange(60) + 0.5) / 60
    points = (start[:, None] + steps[:, None] * (end - start)[:, None]).transpose(2, 0, 1)
    mm = np.linalg.norm(end - start, axis=1) * 4
    emitted, absorbed = (map_coordinates(x, points, order=1).mean(1) * mm for x in (annihilations_per_mm3, mu.dataobj))
    expected = (efficiency[efficiency > 0] * emitted * np.exp(-absorbed)).sum() / len(drawn) * n_bins**2 / 2
    assert len(file.prompts) - len(file.delays) == pytest.approx(expected, rel=0.03)
    assert all(get_detection_efficiency(file.scanner, (0, 0), a, b) > 0 for a, b in file.delays[:, :2].tolist())


def test_patlak_of_the_true_curves_and_the_blood_file_gives_the_true_ki(folder):
    truth, blood = pb.load(folder / "brain_truth.nii.gz"), np.loadtxt(folder / "brain_blood.tsv", skiprows=1)
    read_recording(folder / "brain_blood.tsv")
    labels, ki = (nib.load(folder / f"brain_{name}.nii.gz").get_fdata() for name in ("labels", "truth_ki"))
    regions = [labels == label for label in range(1, len(brain.TISSUES) + 1)]
    curves = np.array([truth.data[region].mean(0) for region in regions])
    fit = pb.fit_patlak(curves, blood[:, 0], blood[:, 1], truth.frames, t_star=1800)
    np.testing.assert_allclose(fit.ki, [ki[region].mean() for region in regions], rtol=0.03, atol=1e-4)


def test_each_layer_of_the_head_lies_inside_the_one_before():
    head = brain.head(pb.Frames.parse("10"))
    points = np.ix_(*[np.arange(-120, 120, 2.0)] * 3)
    scalp, skull, inside = (region.holds(*points) for region, _ in head.layers)
    assert not (skull & ~scalp).any() and not (inside & ~skull).any()


@pytest.mark.parametrize(("version", "cause"), [(None, "is not installed"), ("0.9.1", "found 0.9.1")])
def test_without_the_right_package_the_error_says_what_to_install(pgdk, tmp_path, monkeypatch, version, cause):
    def installed(name):
        if version is None:
            raise metadata.PackageNotFoundError(name)
        return version

    monkeypatch.setattr(metadata, "version", installed)
    done = pgdk("simulate", "--petsird", "brain", "-o", tmp_path / "study")
    assert (done.code, cause in done.err, "pip install" in done.err, list(tmp_path.iterdir())) == (2, True, True, [])
