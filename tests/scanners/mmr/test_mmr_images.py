"""Images from photon pairs that are traced to a small scanner and written as mMR list mode."""

import json

import nibabel as nib
import numpy as np
import pytest
from mmr_files import PROMPT, SMALL, Norm, cylinder_crossings, detected, random_words, timed, write_header
from mmr_files import write_list_mode as write
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.scanners.cylindrical import counts as block_scans
from pgdk_bridge.scanners.cylindrical.disk_sinograms import DiskSinogramScan, RingSinogramScan

pytestmark = pytest.mark.filterwarnings("ignore:no --norm", "ignore:there is no dead-time model")
VOXELS = (4, 4, 4.0625)
MU = 0.02  # per mm: twice water's, so that so thin a cylinder attenuates by more than half
HALF_LIFE = 2.0
SECONDS = 2
NORM = Norm()


def osem(scan, iterations=5):
    return pb.reconstruct(scan, method="osem", subsets=6, iterations=iterations).image


def write_points(path, points, keys=()):
    rng = np.random.default_rng(0)
    address = detected(np.repeat(points, 12000, 0) + rng.normal(0, 1.5, (12000 * len(points), 3)), rng)
    return write(path, timed(address | PROMPT, rng.integers(100, size=len(address)), 100), keys)


def centre_near(image, affine, place):
    voxels = np.indices(image.shape).reshape(3, -1).T @ affine[:3, :3].T + affine[:3, 3]
    weights = image.ravel() * (np.linalg.norm(voxels - place, axis=1) < 10)
    assert weights.sum() > 0.2 * image.sum()
    return weights @ voxels / weights.sum()


@pytest.mark.parametrize("span", [1, 11])
def test_point_sources_come_back_in_place_also_near_the_last_ring(tmp_path, span):
    points = np.array([[25.0, -12, 9], [-6, 30, -24], [0, 0, 0]])
    scan = pb.load(write_points(tmp_path / "a.l", points), span=span, randoms=False, voxel_size=(2, 2, 2.03125))
    image = osem(scan)[..., 0]
    for point in -points:  # head first and supine, the scanner's axes run to the left, the back and the feet
        np.testing.assert_allclose(centre_near(image, scan.grid.affine, point), point, atol=0.7)


@pytest.mark.parametrize(
    ("keys", "assume", "place"),
    [
        ({"%patient orientation": "FFS"}, None, [25, 12, 9]),
        ({"%patient orientation": "HFP"}, None, [25, -12, -9]),
        ({"%patient orientation": "HFDR"}, None, [-12, -25, -9]),
        ({"start horizontal bed position (mm)": -19}, None, [-25, 12, -28]),
        ({"start horizontal bed position (mm)": -19}, "bed_position=0,flip=x,orientation=FFP", [25, -12, 9]),
    ],
)
def test_the_affine_follows_the_patients_position_and_the_bed(tmp_path, keys, assume, place):
    """The source is 25 mm to the right as seen from the bed, 12 mm above the axis, and 9 mm toward the bed."""
    path = write(tmp_path / "a.l", random_words(600, 10), keys)
    grid = pb.load(path, assume=assume, voxel_size=(16, 16, 16), crop=False).grid
    voxel = (np.array([25, -12, 9]) - grid.origin) / grid.voxel_size
    np.testing.assert_allclose(grid.affine[:3] @ [*voxel, 1], place, atol=1e-6)


def write_cylinder(folder, radius, activity, seed):
    """A cylinder longer than the scanner, with decay, attenuation, uneven crystals and randoms. Gives its options."""
    rng = np.random.default_rng(seed)
    decays_per_becquerel = HALF_LIFE / np.log(2) * (1 - 2 ** (-SECONDS / HALF_LIFE))
    n_decays = round(activity * np.pi * radius**2 * 66 / 1000 * decays_per_becquerel)
    distance = radius * np.sqrt(rng.random(n_decays))
    angle = rng.uniform(0, 2 * np.pi, n_decays)
    points = np.column_stack([distance * np.cos(angle), distance * np.sin(angle), rng.uniform(-33, 33, n_decays)])

    def survival(points, directions):
        backwards, forwards = cylinder_crossings(points, directions, radius)
        return np.exp(-MU * (forwards - backwards))

    trues = detected(points, rng, survival=survival)
    # A real normalisation holds the solid angle of oblique lines too, which this one must undo.
    ring_1, _, ring_2, _ = SMALL.crystals(trues)
    secant_squared = 1 + ((ring_2 - ring_1) * 4.0625 / (2 * SMALL.radius + 14)) ** 2
    trues = trues[rng.random(len(trues)) < NORM.efficiency(trues) * secant_squared**2 / 2.5]
    ticks = -1000 * HALF_LIFE * np.log2(rng.uniform(2 ** (-SECONDS / HALF_LIFE), 1, len(trues)))
    randoms = random_words(2 * len(trues), 1, seed)[1:-1] % PROMPT
    events = np.concatenate([trues | PROMPT, randoms | PROMPT * (np.arange(len(randoms)) % 2)])
    ticks = np.concatenate([ticks, rng.uniform(0, 1000 * SECONDS, len(randoms))]).astype(int)
    keys = {"isotope name": None, "isotope gamma halflife (sec)": HALF_LIFE}
    path = write(folder / "cylinder.l", timed(events, ticks, 1000 * SECONDS), keys)

    centres = np.arange(-39.5, 40)
    disc = np.hypot(centres[:, None], centres) < radius
    affine = np.diag([1.0, 1, 10, 1])
    affine[:3, 3] = -39.5, -39.5, -35
    nib.save(nib.Nifti1Image(np.float32(disc[..., None] * np.full(8, 10 * MU)), affine), folder / "mu.nii")
    return path, {
        "norm": NORM.write(folder / "a.n"),
        "attenuation": folder / "mu.nii",
        "scatter": "none",
        "voxel_size": VOXELS,
    }


@pytest.fixture(scope="module")
def cylinder(tmp_path_factory):
    return write_cylinder(tmp_path_factory.mktemp("cylinder"), radius=30, activity=14000, seed=1)


def voxel_places(grid):
    x, y, z = np.moveaxis(np.indices(grid.shape).T @ np.diag(grid.voxel_size) + grid.origin, -1, 0).transpose(
        0, 3, 2, 1
    )
    return np.hypot(x, y), z


@pytest.mark.parametrize("span", [1, 11])
def test_a_cylinder_is_flat_in_space_and_time_and_the_air_is_empty(cylinder, span):
    path, options = cylinder
    scan = pb.load(path, frames="2x1", span=span, crop=False, **options)
    image = osem(scan)
    radius, z = voxel_places(scan.grid)
    inside = (radius < 24) & (abs(z) < 25)
    level = image[inside].mean()
    parts = [image[inside & part].mean() for part in (radius < 15, radius > 15, z < -8, abs(z) < 8, z > 8)]
    np.testing.assert_allclose([*parts, *image[inside].mean(0)], level, rtol=0.04)
    assert image[(radius > 38) & (radius < 52) & (abs(z) < 25)].mean() < 0.03 * level
    assert scan.units is None
    assert [name for name, how in scan.sidecar["Corrections"].items() if how == "none"] == [
        "Scatter",
        "DeadTime",
        "Calibration",
    ]


def test_calibrated_on_one_cylinder_another_is_right_and_no_output_names_the_patient(cylinder, tmp_path, pgdk):
    def flags(options):
        return (
            "--norm",
            options["norm"],
            "--attenuation",
            options["attenuation"],
            "--scatter",
            "none",
            "--voxel-size",
            *VOXELS,
        )

    path, options = cylinder
    factor = tmp_path / "factor.json"
    calibrated = pgdk("calibrate", path, "--activity", 14000, *flags(options), "-o", factor)
    assert calibrated.code == 0, calibrated.err
    path, options = write_cylinder(tmp_path, radius=20, activity=9000, seed=2)
    how = ("--method", "osem", "--iterations", 4, "--subsets", 6, "--span", 1, "--calibration", factor)
    done = pgdk("reconstruct", path, *flags(options), *how, "-o", tmp_path / "out")
    assert done.code == 0, done.err
    image = pb.load(tmp_path / "out/pet.nii.gz")
    assert image.sidecar["Units"] == "Bq/mL"
    centre = np.round(np.linalg.inv(image.affine)[:3, 3]).astype(int)
    mean_of_box = ndimage.uniform_filter(image.data[..., 0], (5, 5, 11))
    assert mean_of_box[tuple(centre)] == pytest.approx(9000, rel=0.05)

    said = [calibrated.out, calibrated.err, done.out, done.err, pgdk("info", path).out, factor.read_text("utf-8")]
    said += [file.read_text("latin-1") for file in (tmp_path / "out").iterdir()]
    assert not any(secret in text for text in said for secret in ("Mustermann", "X4711"))

    inveons = json.loads(factor.read_text("utf-8"))
    inveons["setup"]["scanner"] = "80 rings of 320 crystals"
    factor.write_text(json.dumps(inveons), "utf-8")
    with pytest.raises(pb.InputError, match=r"scanned on another scanner \(80 rings"):
        pb.load(path, calibration=factor, **options)


@pytest.mark.filterwarnings("ignore:there is activity outside")
@pytest.mark.parametrize("first_pixel_offsets", [(), (-22, -22, 0)])
def test_an_interfile_mu_map_lies_in_the_gantry_wherever_patient_and_bed_are(tmp_path, first_pixel_offsets):
    mu = np.zeros((16, 12, 12), "<f4")  # z, y, x
    mu[10:14, 2:6, 7:11] = 0.096
    mu.tofile(tmp_path / "mu.v")
    keys = {"name of data file": "mu.v", "imagedata byte order": "LITTLEENDIAN", "number format": "float"}
    for axis, (size, step) in enumerate(zip(mu.shape[::-1], VOXELS, strict=True), 1):
        keys |= {f"matrix size [{axis}]": size, f"scaling factor (mm/pixel) [{axis}]": step}
    keys |= {f"first pixel offset (mm) [{axis}]": mm for axis, mm in enumerate(first_pixel_offsets, 1)}
    write_header(tmp_path / "mu.hv", keys | {"number of bytes per pixel": 4})
    position = {"%patient orientation": "FFP", "start horizontal bed position (mm)": -300}
    path = write(tmp_path / "a.l", random_words(600, 10), position)
    scan = pb.load(path, attenuation=tmp_path / "mu.hv", scatter="none", shape=(12, 12, 16), voxel_size=VOXELS)
    np.testing.assert_allclose(scan.mu_map.on_grid(scan.grid), mu.T / 10, atol=1e-6)


def test_a_mu_map_that_lies_beside_the_activity_is_doubted(cylinder):
    path, options = cylinder
    scan = pb.load(path, attenuation_transform="40,0,0", **options)
    with pytest.warns(pb.InputWarning, match="of the counts come from where the mu map has only air"):
        osem(scan, 1)


def test_sinograms_on_disk_give_what_those_in_memory_do(cylinder, monkeypatch):
    path, options = cylinder
    in_memory = pb.load(path, frames="4x0.5", **options)
    monkeypatch.setattr(block_scans, "_MOST_WHOLE_BINS", 1000)
    on_disk = pb.load(path, frames="4x0.5", **options)
    assert type(in_memory) is RingSinogramScan
    assert isinstance(on_disk, DiskSinogramScan)
    groups = [np.array([0]), np.array([1, 2, 3])]
    for derived in (
        lambda scan: scan,
        lambda scan: scan.merged(groups),
        lambda scan: scan.with_background(2 * scan.background),
    ):
        np.testing.assert_allclose(osem(derived(on_disk), 1), osem(derived(in_memory), 1), rtol=1e-4, atol=1e-7)
    kept, rest = on_disk.split(0.25, seed=0)
    np.testing.assert_array_equal(kept.counts + rest.counts, in_memory.counts)
    np.testing.assert_allclose(kept.frame_counts, in_memory.frame_counts / 4, rtol=0.05)
    np.testing.assert_allclose(rest.background, 0.75 * in_memory.background, rtol=1e-6)
    np.testing.assert_allclose(rest.exposure, 0.75 * in_memory.exposure)
    redrawn = on_disk.resampled(seed=0).counts
    assert ((redrawn - in_memory.counts) ** 2).sum() == pytest.approx(in_memory.counts.sum(), rel=0.05)


@pytest.mark.filterwarnings("ignore:the mu map is off the body")  # the cylinder has not moved with it
@pytest.mark.parametrize(("span", "most_in_memory"), [(1, 1 << 28), (11, 1 << 28), (11, 1000)])
def test_a_mu_map_that_moves_in_one_frame_acts_as_a_moved_file_does(cylinder, monkeypatch, span, most_in_memory):
    path, options = cylinder
    monkeypatch.setattr(block_scans, "_MOST_WHOLE_BINS", most_in_memory)
    poses = np.tile(np.eye(4), (2, 1, 1))
    poses[1, :3, 3] = 8, -4, 0
    options = options | {"frames": "2x0.1", "span": span, "voxel_size": (4, 4, 8.125), "shape": (24, 24, 8)}
    at_rest, shifted = (pb.load(path, attenuation_transform=pose, **options) for pose in poses)
    assert at_rest.with_attenuation_moved(poses[[0, 0]]) is at_rest
    moving = osem(at_rest.with_attenuation_moved(poses), 1)
    unmoved, expected = osem(at_rest, 1), osem(shifted, 1)
    np.testing.assert_allclose(moving[..., 0], unmoved[..., 0], rtol=1e-4, atol=1e-6 * unmoved.max())
    assert abs(moving - expected)[..., 1].sum() < 0.1 * abs(unmoved - expected)[..., 1].sum()
