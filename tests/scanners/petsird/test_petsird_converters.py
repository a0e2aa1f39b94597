"""Files of other programs: STIR2PETSIRD, ETSI's simulator, and releases after the known ones."""

import nibabel as nib
import numpy as np
import pytest
from mmr_files import MMR, RING_PITCH, SMALL, detected
from petsird_files import Writer, official, one_ring, point_events, shifted, turned, with_schema, write_small_scan

import pgdk_bridge as pb
from pgdk_bridge.scanners.petsird.load import PetsirdData
from pgdk_bridge.scanners.petsird.options import PetsirdOptions
from pgdk_bridge.workflow.info import describe

pytestmark = pytest.mark.filterwarnings("ignore:.*holds no efficiencies")
PLAIN = {"half_life": 6586.2, "randoms": False, "dead_time": "none"}
DEPTH_OF_INTERACTION = 7.0


def write_as_converter(path, ring, address, *, has_exam=True):
    """Events of a ring in the mMR's layout, in the geometry that STIR2PETSIRD gives blocks of 9 x 8 crystals."""
    writer = Writer(one_ring(), "0.8.0")
    package, scanner = writer.package, writer.header.scanner
    size = np.array([DEPTH_OF_INTERACTION, 2 * np.pi * ring.radius / ring.positions, RING_PITCH])
    box = package.BoxShape(corners=[package.Coordinate(c=np.float32(size * corner)) for corner in np.ndindex(2, 2, 2)])
    in_block = [
        shifted([ring.radius, (4 - across) * size[1], (along - 4) * size[2]]) for across, along in np.ndindex(9, 8)
    ]
    elements = package.ReplicatedBoxSolidVolume(
        object=package.BoxSolidVolume(shape=box), transforms=list(map(writer.transform, in_block))
    )
    n_around, n_along = ring.positions // 9, ring.rings // 8
    blocks = [
        writer.transform(turned(-2 * np.pi * around / n_around) @ shifted([0, 0, 8 * RING_PITCH * along]))
        for around, along in np.ndindex(n_around, n_along)
    ]
    modules = package.ReplicatedDetectorModule(
        object=package.DetectorModule(detecting_elements=elements), transforms=blocks
    )
    scanner.scanner_geometry.replicated_modules = [modules]
    scanner.detection_efficiencies = package.DetectionEfficiencies()
    scanner.tof_bin_edges = [[package.BinEdges(edges=np.float32([0.07, -0.07]))]]
    scanner.event_energy_bin_edges = [package.BinEdges(edges=np.float32([-1, -1]))]
    scanner.energy_resolution_at_511 = [-1.0]
    exam = package.ExamInformation(
        subject=package.Subject(id="123456"), institution=package.Institution(name="ETSI Hackathon")
    )
    writer.header.exam = exam if has_exam else None
    ring_1, position_1, ring_2, position_2 = ring.crystals(address)
    pairs = np.column_stack([crystal_number(ring, ring_1, position_1), crystal_number(ring, ring_2, position_2)])
    events = [package.CoincidenceEvent(detection_bins=bins, tof_idx=0) for bins in pairs.tolist()]
    return writer.write(path, [writer.block("EventTimeBlock", 0, 1000, prompt_events=[[events]])])


def crystal_number(ring, along, around):
    return (around // 9 * (ring.rings // 8) + along // 8) * 72 + around % 9 * 8 + along % 8


@pytest.mark.parametrize("has_exam", [True, False])
def test_the_crystals_of_a_converted_mmr_lie_where_stir_has_them(tmp_path, has_exam):
    path = write_as_converter(tmp_path / "scan.bin", MMR, np.array([172]), has_exam=has_exam)
    data = PetsirdData(path, PetsirdOptions(**PLAIN))
    along, around = np.indices((64, 504)).reshape(2, -1)
    found = nib.affines.apply_affine(data.scanner.to_world, data._pairs.centres[crystal_number(MMR, along, around)])
    angle = 2 * np.pi * around / 504
    right_anterior_superior = np.column_stack([-335 * np.sin(angle), 335 * np.cos(angle), (31.5 - along) * RING_PITCH])
    np.testing.assert_allclose(found, right_anterior_superior, atol=0.6)  # its blocks are flat


def test_a_converted_source_lies_in_the_patients_axes_and_in_its_mu_map(tmp_path):
    """The source is 15 mm to the left, 8 mm to the front and 12 mm to the feet."""
    rng = np.random.default_rng(0)
    path = write_as_converter(tmp_path / "scan.bin", SMALL, detected(rng.normal([15, -8, 12], 2, (30_000, 3)), rng))
    assert describe(path)["energy_bins"] == 1 and describe(path).get("energy_window_kev") is None
    scan = pb.load(path, voxel_size=(4, 4, 4), **PLAIN)
    image = pb.reconstruct(scan, method="osem", subsets=2, iterations=4).image[..., 0]
    x, y, z = nib.affines.apply_affine(scan.grid.affine, np.average(np.argwhere(image >= 0), 0, image.ravel()))
    # The ring is not one whose first crystal has a known angle, so it stays turned by 4.5 of its 108 crystals.
    assert (x + 1j * y) * np.exp(2j * np.pi * 4.5 / 108) == pytest.approx(-15 + 8j, abs=1)
    assert z == pytest.approx(-12, abs=1)
    as_stored = pb.load(path, voxel_size=(4, 4, 4), assume="from_stir=false", **PLAIN)
    assert as_stored.sidecar["SubjectOrientation"].endswith("the file's own")

    mu = np.full((8, 8, 8), 0.096, np.float32)
    nib.save(nib.Nifti1Image(mu, shifted([-32, -32, -32]) @ np.diag([8, 8, 8, 1])), tmp_path / "mu.nii")
    with pytest.raises(pb.InputError, match="give --energy-window LOW HIGH and --energy-resolution SHARE, or --scat"):
        pb.load(path, attenuation=tmp_path / "mu.nii", **PLAIN)


@pytest.mark.parametrize("edges", [(-1, -1), (0, 0)])
def test_an_unknown_energy_window_is_one_bin(tmp_path, edges):
    writer = Writer(one_ring())
    writer.header.scanner.event_energy_bin_edges = [official().BinEdges(edges=np.float32(edges))]
    events = point_events(writer.scanner, np.zeros(3), 500, np.random.default_rng(0))
    scan = pb.load(writer.write(tmp_path / "scan.bin", [writer.events(0, 1000, events)]), tof=False, **PLAIN)
    assert (scan.frame_counts.sum(), "EnergyWindow" in scan.sidecar) == (len(events), False)


def test_the_simulators_cylinder_of_release_0_7_2_is_right(shared):
    scans = shared / "data/scans"
    scan = pb.load(scans / "cylinder_etsi.petsird", tof=False, shape=(19, 19, 7), voxel_size=(6, 6, 6), **PLAIN)
    image = pb.reconstruct(scan, method="osem", subsets=4, iterations=2).image[..., 0]
    with np.load(scans / "cylinder_etsi_truth.npz") as file:
        truth = next(values for values in file.values() if values.ndim == 3)
    assert image[7:12, 7:12, 2:5].mean() * scan.exposure[0] == pytest.approx(truth.max(), rel=0.05)


def test_a_later_release_may_add_text_and_change_the_exam(tmp_path):
    path = write_small_scan(tmp_path / "scan.bin")
    prompts = describe(path)["prompts"]

    def later(_, types):
        types["DetectionEfficiencies"]["fields"][0]["name"] = "providedBy"
        next(each for each in types["ExamInformation"]["fields"] if each["name"] == "patient")["name"] = "institution"
        types["DICOMPatientInformation"]["fields"][-1]["name"] = "name"

    with pytest.warns(pb.InputWarning, match="its tracer, dose and times are not read"):
        assert describe(with_schema(path, later))["prompts"] == prompts
