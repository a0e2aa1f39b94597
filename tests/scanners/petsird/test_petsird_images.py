"""Images of point sources and cylinders whose events were made without any projector."""

import json
import pickle
import warnings

import nibabel as nib
import numpy as np
import pytest
from petsird_files import (
    PATIENT,
    Writer,
    cylinder_events,
    has_tof,
    one_ring,
    point_events,
    random_events,
    shifted,
    turned,
    two_rings,
    write_small_scan,
)

import pgdk_bridge as pb
from pgdk_bridge.scanners.pairs import counts as counts_module
from pgdk_bridge.scanners.pairs.lors import Lors

POINTS = np.array([[21.0, -8.3, 3.1], [-12.4, 17.0, -5.2]])
COARSE = {"shape": (22, 22, 5), "voxel_size": (4, 4, 5.5)}


@pytest.fixture
def _with_tof():
    if not has_tof():
        pytest.skip("the portable fallback has no time of flight")


def load(path, **options):
    return pb.load(path, **{"tof": None if has_tof() else False} | options)


def osem(scan, iterations=14):
    """With subsets, the image would have the noise of the last one."""
    return pb.reconstruct(scan, method="osem", subsets=1, iterations=iterations).image


def places(grid):
    """The NIfTI coordinates of each voxel, of shape (x, y, z, 3)."""
    return nib.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))


def centroid(image, grid, near):
    weights = image * (np.linalg.norm(places(grid) - near, axis=-1) < 9)
    assert weights.sum() > 0.2 * image.sum()
    return np.tensordot(weights, places(grid), 3) / weights.sum()


def mean_within(image, scan, radius, middle=(0, 0), beyond=0):
    """Each frame's mean. The end planes have few counts, so voxels are weighted by their sensitivity."""
    distance = np.linalg.norm(places(scan.grid)[..., :2] - middle, axis=-1)
    inside = (distance < radius) & (distance >= beyond)
    return np.average(image[inside], 0, scan.sensitivity[inside])


def write_points(path, scanner, release=None, points=POINTS, blocks=lambda writer: []):
    rng = np.random.default_rng(0)
    writer = Writer(scanner, release)
    prompts = np.concatenate([point_events(scanner, point, 12_000, rng) for point in points])
    return writer.write(path, [*blocks(writer), writer.dead_time(0, 1000), writer.events(0, 1000, prompts)])


@pytest.mark.parametrize("release", [None, "0.8.0"])
def test_point_sources_come_back_within_half_a_voxel(release, tmp_path):
    path = write_points(tmp_path / "scan.bin", two_rings(), release)
    scan = load(path, randoms=False, half_life=6586.2)
    assert scan.grid.voxel_size == (2.5, 2.5, 2.5)
    assert max(scan.image_shape) < 30  # cropped, from 52
    image = osem(scan, 6)[..., 0]
    for point in POINTS:
        assert np.linalg.norm(centroid(image, scan.grid, point) - point) < 1.25


@pytest.mark.parametrize(("point", "n_events"), [((21, -8.3, 3), 300), ((0, 0, 0), 80), ((47, 47, 0), 12_000)])
def test_the_crop_leaves_a_margin_around_a_sparse_source_and_one_at_the_rim(point, n_events, tmp_path):
    scanner = two_rings()
    writer = Writer(scanner)
    prompts = point_events(scanner, np.array(point, float), n_events, np.random.default_rng(0))
    path = writer.write(tmp_path / "scan.bin", [writer.dead_time(0, 1000), writer.events(0, 1000, prompts)])
    offsets = places(load(path, randoms=False, half_life=6586.2).grid)[..., :2].reshape(-1, 2) - point[:2]
    margins = np.array([-offsets.min(0), offsets.max(0)])
    # Two coarse pixels of 5 mm, and at most three more: the source's own, its blur's, and that of the 3 x 3 sum.
    assert ((margins >= 10) & (margins <= 25)).all()


def back_projection_spread(scan, point):
    """How far from `point` the events' TOF kernels lie, in mm."""
    image = sum(events.projector.adjoint(events.counts) for events in scan.events(0))
    return np.average(np.linalg.norm(places(scan.grid) - point, axis=-1), weights=image)


EDGES = {
    "odd": np.linspace(-105, 105, 22),
    "even": np.linspace(-100, 100, 21),
    "off centre": np.linspace(-70, 130, 21),
    "uneven": np.array([-120, -80, -50, -40, -30, -20, -10, -5, 0, 5, 10, 20, 30, 40, 50, 120.0]),
}


@pytest.mark.usefixtures("_with_tof")
@pytest.mark.parametrize("edges", EDGES)
def test_time_of_flight_points_at_the_source(edges, tmp_path):
    point = np.array([30.0, 0, 0])
    path = write_points(tmp_path / "scan.bin", two_rings(tof_edges=EDGES[edges], tof_fwhm=12), points=[point])
    scan = load(path, randoms=False, crop=False)
    assert back_projection_spread(scan, point) < 9
    image = sum(events.projector.adjoint(events.counts) for events in scan.events(0))
    assert np.linalg.norm(np.tensordot(image, places(scan.grid), 3) / image.sum() - point) < 1.25
    assert back_projection_spread(load(path, randoms=False, crop=False, assume="tof_reversed"), point) > 25


@pytest.mark.usefixtures("_with_tof")
def test_an_old_file_may_list_the_two_detections_in_either_order(tmp_path):
    scanner = two_rings(tof_fwhm=12)
    point = np.array([30.0, 0, 0])
    prompts = point_events(scanner, point, 5000, np.random.default_rng(0))
    swapped = np.column_stack([prompts[:, 1], prompts[:, 0], len(scanner.tof_edges) - 2 - prompts[:, 2]])
    writer = Writer(scanner, "0.8.0")
    images = []
    for events in (prompts, swapped):
        path = writer.write(tmp_path / "scan.bin", [writer.dead_time(0, 1000), writer.events(0, 1000, events)])
        images.append(osem(load(path, randoms=False, half_life=6586.2, crop=False)))
    np.testing.assert_allclose(images[1], images[0], atol=0.01 * images[0].max())


def test_the_image_follows_the_gantry_the_bed_and_the_alignment(tmp_path):
    on_its_side = np.eye(4)[[1, 2, 0, 3]]  # the scanner's axis is y
    placement = shifted([200, 30, -50]) @ on_its_side
    gantry, bed, alignment = turned(np.pi / 2), shifted([0, 5, 40]), shifted([1, 2, 300]) @ turned(0.1)

    def blocks(writer):
        writer.header.scanner.gantry_alignment = writer.transform(alignment)
        return [writer.gantry(0, gantry), writer.bed(0, bed), writer.bed(500, bed)]

    path = write_points(tmp_path / "scan.bin", one_ring(placement=placement), blocks=blocks)
    scan = load(path, randoms=False, assume="axes=LPS")
    image = osem(scan, 6)[..., 0]
    to_world = np.diag([-1, -1, 1, 1]) @ alignment @ np.linalg.inv(bed) @ gantry @ placement
    for point in nib.affines.apply_affine(to_world, POINTS):
        assert np.linalg.norm(centroid(image, scan.grid, point) - point) < 1.25


@pytest.mark.parametrize("part", ["bed", "gantry"])
def test_movement_during_the_frames_is_refused_by_name(part, tmp_path):
    writer = Writer(one_ring())
    prompts = point_events(writer.scanner, POINTS[0], 500, np.random.default_rng(0))
    blocks = [writer.events(0, 1000, prompts), getattr(writer, part)(1000, shifted([0, 0, 9]))]
    path = writer.write(tmp_path / "scan.bin", [writer.dead_time(0, 2000), *blocks, writer.events(1000, 2000, prompts)])
    with pytest.raises(pb.InputError, match=rf"the {part} moves at 1 s \({part.title()}MovementTimeBlock\)"):
        load(path)
    assert load(path, frames="1", randoms=False, **COARSE).frame_counts.tolist() == [len(prompts)]


def write_mu_map(path, radius, mu, middle=(0, 0), plane=4):
    x, y = np.meshgrid(*[np.arange(-50.0, 51)] * 2, indexing="ij")
    inside = np.clip(radius + 0.5 - np.hypot(x - middle[0], y - middle[1]), 0, 1)
    affine = np.diag([1.0, 1, plane, 1])
    affine[:3, 3] = -50, -50, -3.5 * plane
    nib.save(nib.Nifti1Image(np.float32(mu * np.repeat(inside[..., None], 8, 2)), affine), path)
    return path


LEVEL = 0.015  # counts per mm of chord and second, at the efficiency 1
MIDDLE = (6, -4)
HALF_LIFE = 3.0


@pytest.fixture(scope="module")
def cylinder(tmp_path_factory):
    """Two seconds of a decaying, attenuating cylinder. Randoms and dead time are uneven, and change with time."""
    folder = tmp_path_factory.mktemp("cylinder")
    scanner = two_rings(calibration_factor=0.5)
    writer = Writer(scanner)
    writer.header.exam.radiopharmaceuticals = []
    rng = np.random.default_rng(0)
    side = scanner.ends(np.arange(scanner.n_bins))[:, 0] / 80
    blocks = []
    for second, (loss, randoms) in enumerate([(0.4, 0.24), (0.1, 0.06)]):
        of_bins = 1 - loss * (side > 0.3)
        of_modules = 1 - loss * (np.arange(16) % 8 < 3)[:, None] * np.ones(16)

        def alive(later, earlier, of_bins=of_bins, of_modules=of_modules):
            of_pair = np.where(scanner.type[later] == 0, of_modules[scanner.module[later], 0], 1)
            return of_bins[later] * of_bins[earlier] * of_pair

        def expected(later, earlier, randoms=randoms, alive=alive):
            return randoms * (1 + side[later] / 3) * (1 + side[earlier] / 3) * alive(later, earlier)

        left = 2 ** (-second / HALF_LIFE) * (1 - 2 ** (-1 / HALF_LIFE)) * HALF_LIFE / np.log(2)
        trues = cylinder_events(scanner, LEVEL * left, rng, middle=MIDDLE, mu=0.0096, alive=alive)
        prompts = np.concatenate([trues, random_events(scanner, expected, rng)])
        interval = (1000 * second, 1000 * second + 1000)
        blocks.append(writer.events(*interval, prompts, random_events(scanner, expected, rng)))
        matrices = {(0, 0): of_modules, (1, 0): np.ones((12, 16)), (1, 1): np.ones((12, 12))}
        blocks.append(writer.dead_time(*interval, of_bins, lambda a, b, matrices=matrices: matrices[a, b]))
    writer.write(folder / "scan.bin", blocks)
    write_mu_map(folder / "mu.nii.gz", 30, 0.096, MIDDLE)
    return folder


def load_cylinder(folder, **options):
    usual = {"frames": "2x1", "half_life": HALF_LIFE, "attenuation": folder / "mu.nii.gz", "scatter": "none", **COARSE}
    return load(folder / "scan.bin", **usual | options)


def test_a_cylinder_has_its_true_level_under_all_corrections(cylinder):
    scan = load_cylinder(cylinder)
    image = osem(scan) * 0.5 / LEVEL
    np.testing.assert_allclose(mean_within(image, scan, 24, MIDDLE), 1, atol=0.03)
    for way in [(20, 0), (-20, 0), (0, 20), (0, -20)]:  # the half that lies that way
        is_inside = np.linalg.norm(places(scan.grid)[..., :2] - MIDDLE, axis=-1) < 24
        is_inside &= (places(scan.grid)[..., :2] - MIDDLE) @ way > 0
        assert np.average(image[is_inside], 0, scan.sensitivity[is_inside]).mean() == pytest.approx(1, abs=0.06)
    assert mean_within(image, scan, 42, beyond=39).max() < 0.03
    assert scan.units is None


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({"attenuation": None}, 0.5, 0.65),
        ({"assume": "alive_fractions=false"}, 0.5, 0.75),
        ({"randoms": False}, 1.07, 1.5),
        ({"tof": False}, 0.95, 1.05),
        ({"energy_range": (500, 650)}, 0.95, 1.05),
    ],
)
def test_each_option_changes_the_level_as_it_should(cylinder, options, low, high):
    with warnings.catch_warnings():
        if not low < 1 < high:  # what is left uncorrected shows as activity in the air
            warnings.filterwarnings("ignore", ".*(activity outside the image|mu map has only air)")
        scan = load_cylinder(cylinder, frames="1", **options)
        image = osem(scan, 14 if "tof" in options else 6)
    assert low < mean_within(image, scan, 24, MIDDLE)[0] * 0.5 / LEVEL < high
    if "energy_range" in options:
        assert scan.sidecar["EnergyWindow"] == [500, 650]


@pytest.mark.usefixtures("_with_tof")
def test_the_sensitivity_ends_where_the_tof_bins_do(tmp_path):
    scanner = one_ring(tof_edges=np.linspace(-24, 24, 3), tof_fwhm=10)
    writer = Writer(scanner)
    prompts = cylinder_events(scanner, 0.02, np.random.default_rng(0), radius=35)
    path = writer.write(tmp_path / "scan.bin", [writer.dead_time(0, 1000), writer.events(0, 1000, prompts)])
    expected = []
    for tof in (True, False):
        scan = load(path, randoms=False, crop=False, tof=tof)
        cylinder = np.clip((35 - np.linalg.norm(places(scan.grid)[..., :2], axis=-1)) / 2.5 + 0.5, 0, 1)
        expected.append(0.02 * (scan.sensitivity * cylinder).sum())
    assert expected[0] == pytest.approx(len(prompts), rel=0.02)
    assert expected[1] > 1.2 * len(prompts)


def test_activity_outside_the_image_draws_a_warning(cylinder):
    with pytest.warns(pb.InputWarning, match="activity outside the image"):
        load_cylinder(cylinder, frames="1", shape=(12, 12, 5), tof=False, attenuation=None)
    with pytest.warns(pb.InputWarning, match="beyond the first or the last plane"):
        load_cylinder(cylinder, frames="1", shape=(22, 22, 2), tof=False, attenuation=None)


def test_calibrate_gives_becquerels(cylinder, pgdk, tmp_path):
    flags = ["--half-life", HALF_LIFE, "--attenuation", cylinder / "mu.nii.gz", "--voxel-size", 4, 4, 4, "--no-tof"]
    done = pgdk(
        "calibrate",
        cylinder / "scan.bin",
        "--activity",
        5000,
        "-o",
        tmp_path / "factor.json",
        *flags,
        "--scatter",
        "none",
    )
    assert done.code == 0, done.err
    assert json.loads((tmp_path / "factor.json").read_text())["factor"] == pytest.approx(5000 * 0.5 / LEVEL, rel=0.05)
    scan = load_cylinder(cylinder, frames="1", calibration=tmp_path / "factor.json")
    assert scan.units == "Bq/mL"
    np.testing.assert_allclose(mean_within(osem(scan, 6), scan, 24, MIDDLE), 5000, rtol=0.05)
    with pytest.raises(pb.InputError, match="another scanner"):
        load(write_small_scan(tmp_path / "other.bin"), calibration=tmp_path / "factor.json")


def test_the_sensitivity_is_cached_by_all_that_it_depends_on(tmp_path, monkeypatch):
    monkeypatch.setenv("PGDK_CACHE", str(tmp_path / "cache"))
    path = write_small_scan(tmp_path / "scan.bin")
    options = {
        "shape": (13, 13, 3),
        "attenuation": write_mu_map(tmp_path / "mu.nii.gz", 20, 0.096, plane=2),
        "scatter": "none",
    }
    scan = load(path, **options)
    plain = load(path, shape=options["shape"]).sensitivity
    denser = scan.sensitivity_with(scan.mu_map.on_grid(scan.grid))
    centre = (6, 6, 1)
    assert plain[centre] / scan.sensitivity[centre] == pytest.approx(np.exp(0.0096 * 40), rel=0.02)
    assert plain[centre] / denser[centre] == pytest.approx(np.exp(0.0192 * 40), rel=0.04)
    assert not np.allclose(load(path, assume="depth_shift=2", **options).sensitivity, scan.sensitivity, rtol=0.01)
    with monkeypatch.context() as patch:
        patch.delattr(Lors, "_add_back_projection")
        assert np.array_equal(load(path, frames="1", **options).sensitivity, scan.sensitivity)
    for file in (tmp_path / "cache").iterdir():
        file.write_bytes(file.read_bytes()[:-500] + bytes(500))
    assert np.array_equal(load(path, **options).sensitivity, scan.sensitivity)


def test_long_frames_in_pieces_and_copies_for_workers_give_the_same_image(tmp_path, monkeypatch):
    path = write_small_scan(tmp_path / "scan.bin")
    whole = load(path)
    expected = osem(whole)
    np.testing.assert_array_equal(osem(pickle.loads(pickle.dumps(whole))), expected)
    monkeypatch.setattr(counts_module, "_EVENTS_PER_PIECE", 100)
    in_pieces = load(path)
    assert len(in_pieces.events(0)) > 2
    np.testing.assert_allclose(osem(in_pieces), expected, rtol=1e-3, atol=1e-6 * expected.max())


def test_the_command_runs_with_replicates_and_names_no_patient(pgdk, tmp_path):
    path = write_small_scan(tmp_path / "scan.bin")
    flags = ["--frames", "4x0.5", "--method", "osem", "--iterations", 2, "--replicates", 2, "--hold-out", 0.2]
    done = pgdk("reconstruct", path, "-o", tmp_path / "out", *flags)
    assert done.code == 0, done.err
    sidecar = json.loads((tmp_path / "out" / "pet.json").read_text())
    assert sidecar["TracerRadionuclide"] == "F18"
    assert (sidecar["InjectionStart"], sidecar["InjectedRadioactivity"], sidecar["BodyWeight"]) == (-30, 185, 70)
    assert sidecar["Corrections"]["DeadTime"] == "from the file's alive fractions"
    info = pgdk("info", path)
    written = [file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file()]
    for output in [*written, (done.out + done.err + info.out + info.err).encode()]:
        assert not any(part.encode() in output for secret in PATIENT for part in secret.split())


def test_a_checkpoint_tells_scans_apart(tmp_path):
    path = write_small_scan(tmp_path / "scan.bin")
    settings = {"method": "osem", "subsets": 1, "iterations": 2}
    for options in ({}, {"randoms": False}, {"assume": "depth_shift=2"}, {"tof": False}):
        scan = load(path, shape=(12, 12, 3), **options)
        resumed = pb.reconstruct(scan, checkpoint=tmp_path / "kept", **settings)
        np.testing.assert_array_equal(resumed.image, pb.reconstruct(scan, **settings).image)
