"""Whole jobs on a head that moves, held to those on the same head at rest."""

import json
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
import yaml
from moving_head import FRAMES, MOVED, PLANE, STILL, archive, counted, head, pose, poses_from, worst_distance

import pgdk_bridge as pb
from pgdk_bridge.corrections.mu_map import MuMap
from pgdk_bridge.io.image import DynamicImage, write_nifti
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.report.findings import findings
from pgdk_bridge.report.run import Run
from pgdk_bridge.simulate.scan import VOXEL_MM, parallel_lines
from pgdk_bridge.workflow.denoise import denoise

SMALL_KERNEL = {"rounds": 2, "neighbours": 20}
QUICK = {"psf": 1.5, "iterations": 4}
TRUTH = head(PLANE, STILL)


def late_error_db(image):
    """Only air leaves the view in these scans, so a NaN counts as 0."""
    return 10 * np.log10(np.square(np.nan_to_num(image) - TRUTH)[..., 6:].sum() / np.square(TRUTH[..., 6:]).sum())


def motion_finding(result):
    return next(finding for finding in findings(Run(result)) if finding.title == "Motion")


@pytest.fixture(scope="module")
def moved():
    return scan_from_arrays(archive(MOVED))


@pytest.fixture(scope="module")
def still():
    return scan_from_arrays(archive(STILL))


@pytest.fixture(scope="module")
def at_rest(still):
    return pb.reconstruct(still, **QUICK, **SMALL_KERNEL)


@pytest.fixture(scope="module")
def corrected(moved):
    return pb.reconstruct(moved, **QUICK, **SMALL_KERNEL)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("pgdk_bridge.report.page.report_page", lambda *_, **__: "")


def test_a_corrected_scan_is_as_good_as_a_still_one(moved, at_rest, corrected):
    assert worst_distance(corrected.motion, MOVED, PLANE) < 0.35
    assert late_error_db(corrected.image) < late_error_db(at_rest.image) + 1
    assert late_error_db(corrected.osem) < late_error_db(at_rest.osem) + 1
    assert motion_finding(corrected).ok and "frames 0 to 5" in corrected.sidecar["MotionCorrection"]
    assert not corrected.record["warnings"] and not pb.check_agreement(corrected.image, corrected.osem).significant
    with pytest.warns(pb.InputWarning):
        spoilt = pb.reconstruct(moved, motion="none", **QUICK, **SMALL_KERNEL)
    assert late_error_db(spoilt.image) > late_error_db(at_rest.image) + 5
    assert spoilt.motion is None and motion_finding(spoilt).ok is False
    assert "motion" in spoilt.record["warnings"][0] and "frames 6 to 8" in spoilt.record["warnings"][0]


def test_correcting_a_still_scan_changes_nothing(still, at_rest):
    for motion, poses in (("estimate", STILL), ("none", None)):
        result = pb.reconstruct(still, motion=motion, **QUICK, **SMALL_KERNEL)
        np.testing.assert_array_equal(result.image, at_rest.image)
        np.testing.assert_array_equal(result.motion, poses)
    assert "MotionCorrection" not in at_rest.sidecar
    assert at_rest.motion is None and motion_finding(at_rest).ok


@pytest.mark.filterwarnings("ignore:the result disagrees")  # two composites are too few for these kinetics
@pytest.mark.parametrize("method", ["kernel", "pgdk"])
def test_composites_that_span_a_movement_stay_sharp(moved, still, method):
    options = QUICK | {"method": method, "composites": 2, "neighbours": 8}
    kernels = [pb.reconstruct(still, **options).kernel, pb.reconstruct(moved, motion=MOVED, **options).kernel]
    of_still, of_moved = (late_error_db(kernel(TRUTH)) for kernel in kernels)
    assert of_moved < of_still + 1


@pytest.mark.filterwarnings("ignore:motion", "ignore:the result disagrees")  # four updates are far too few
def test_list_mode_with_a_saved_kernel(at_rest):
    arrays = archive(MOVED, counts=2e5)
    line, frame = np.divmod(np.repeat(np.arange(arrays["counts"].size), arrays["counts"].ravel()), len(FRAMES))
    start, end = arrays["lor_start"].reshape(-1, 3), arrays["lor_end"].reshape(-1, 3)
    sensitivity = pb.LineProjector(start, end, PLANE).adjoint(arrays["factors"].ravel())
    P = pb.LineProjector(start[line], end[line], PLANE)
    events = pb.ListModeScan(P, FRAMES.mid[frame], FRAMES, sensitivity=sensitivity)
    options = {"kernel": at_rest.kernel, "motion": MOVED, "psf": 1.5, "subsets": 1, "iterations": 4}
    expected = pb.reconstruct(scan_from_arrays(arrays), **options).image
    np.testing.assert_allclose(pb.reconstruct(events, **options).image, expected, atol=1e-3 * np.nanmax(expected))


def test_workers_checkpoints_replicates_and_held_out_counts(moved, corrected, tmp_path):
    options = QUICK | {"kernel": corrected.kernel, "checkpoint": tmp_path}
    with pytest.warns(pb.InputWarning):
        pb.reconstruct(moved, motion=STILL, **options)  # other poses must not be taken from its checkpoint
    with ThreadPoolExecutor(2) as executor, pytest.warns(pb.InputWarning, match="the kernel is given"):
        result = pb.reconstruct(moved, motion="estimate", executor=executor, replicates=2, **options)
    np.testing.assert_allclose(result.image, corrected.image, atol=1e-4 * TRUTH.max())
    assert late_error_db(result.replicates.mean(0)) < late_error_db(corrected.image) + 2
    scores = result.record["held_out"]["frames"]
    per_count = np.divide(scores["result"], scores["counts"])
    assert per_count[6:].min() > 0.95 * per_count[4:6].mean()


def test_poses_in_the_other_direction_are_recognised(moved):
    with pytest.warns(pb.InputWarning, match="motion remains.*inverses fit"):
        result = pb.reconstruct(moved, method="osem", motion=np.linalg.inv(MOVED), **QUICK)
    assert motion_finding(result).ok is False


def test_a_trackers_own_positions_need_a_reference(moved):
    positions = MOVED @ pose((300, -200, 900), (30, 40, 50))
    with pytest.raises(pb.InputError, match=r"leaves the plane.*motion_reference"):
        pb.reconstruct(moved, motion=positions)
    result = pb.reconstruct(moved, method="osem", motion=positions, motion_reference=2, **QUICK)
    np.testing.assert_allclose(result.motion, MOVED, atol=1e-6)


def test_what_cannot_be_corrected_is_refused_before_the_work(moved):
    with pytest.raises(pb.InputError, match="numbered from 0 to 11"):
        pb.reconstruct(moved, motion="estimate", motion_reference=12)
    with pytest.raises(pb.InputError, match=r"estimte.*'estimate'"):
        pb.reconstruct(moved, motion="estimte")
    without_grid = pb.SinogramScan(pb.as_operator(np.eye(4), in_shape=(2, 2)), np.ones((4, 12)), FRAMES)
    with pytest.raises(pb.InputError, match="no grid"):
        pb.reconstruct(without_grid, motion="estimate")


def test_the_result_folder_repeats_and_its_poses_can_be_given_back(pgdk, corrected, tmp_path, no_report):
    np.savez(tmp_path / "scan.npz", **archive(MOVED))
    folder = tmp_path / "result"
    flags = ["--psf", 1.5, "--iterations", 4, "--rounds", 2, "--neighbours", 20, "-o", folder, "--overwrite"]

    def gives_the_image(*arguments):
        assert pgdk("reconstruct", *arguments).code == 0
        image = nib.load(folder / "pet.nii.gz").get_fdata()
        return np.allclose(image, corrected.image, atol=1e-4 * TRUTH.max(), equal_nan=True)

    assert gives_the_image(tmp_path / "scan.npz", *flags)
    osem = pb.load(folder / "osem.nii.gz")
    assert (
        osem.frames.end[-1] == 1080 and osem.acquisition.recon_method == "OSEM" and osem.acquisition.motion_correction
    )
    assert late_error_db(osem.data) == pytest.approx(late_error_db(corrected.osem), abs=0.01)
    table = (folder / "motion.tsv").read_text("utf-8")
    assert gives_the_image(tmp_path / "scan.npz", *flags, "--motion", folder / "motion.tsv")
    assert gives_the_image(folder / "run.yaml", "-o", folder, "--overwrite")
    assert (folder / "motion.tsv").read_text("utf-8") == table


def test_an_array_of_poses_is_saved_as_the_table(moved, tmp_path):
    pb.reconstruct(moved, method="osem", motion=MOVED, **QUICK).save(tmp_path)
    assert yaml.safe_load((tmp_path / "run.yaml").read_text("utf-8"))["motion"] == "motion.tsv"
    np.testing.assert_allclose(np.loadtxt(tmp_path / "motion.tsv", skiprows=1)[6, 3:9], [1.2, -0.7, 0, 0, 0, 3])
    assert 'id="motion"' in (tmp_path / "report.html").read_text("utf-8")


def test_denoise_realigns_unless_it_is_told_not_to(pgdk, tmp_path, no_report):
    frames = counted(head(PLANE, MOVED))
    frames[:3, :3] = np.nan
    nib.save(nib.Nifti1Image(frames, PLANE.affine), tmp_path / "pet.nii")
    with pytest.warns(pb.InputWarning) as caught:
        denoise(DynamicImage(frames, PLANE.affine), motion="none", **SMALL_KERNEL)
    assert "motion" in str(caught[0].message)
    with pytest.warns(pb.InputWarning) as caught:
        assert denoise(frames, **SMALL_KERNEL).motion is None
    assert "give voxel_size" in str(caught[0].message)

    flags = ["--rounds", 2, "--neighbours", 20, "-o", tmp_path / "out.nii", "--overwrite"]
    expected = denoise(DynamicImage(counted(TRUTH), PLANE.affine), **SMALL_KERNEL).image
    # Realigning interpolates, which leaves an error even without noise.
    interpolated = denoise(DynamicImage(head(PLANE, MOVED), PLANE.affine), motion="estimate", temporal=False).noisy
    least_error = 10 * np.log10(sum(10 ** (late_error_db(image) / 10) for image in (expected, interpolated)))
    for motion in ([], ["--motion", tmp_path / "out_motion.tsv"]):
        assert pgdk("denoise", tmp_path / "pet.nii", *flags, *motion).code == 0
        image = nib.load(tmp_path / "out.nii").get_fdata()
        assert np.isnan(image[:3, :3]).all() and np.isfinite(image[TRUTH > 0.01]).all()
        assert late_error_db(image) < least_error + 0.5
    assert "given" in json.loads((tmp_path / "out.json").read_text("utf-8"))["MotionCorrection"]


def test_the_realigned_frames_are_saved_and_go_with_their_image(pgdk, tmp_path, no_report):
    def run(poses):
        frames = counted(head(PLANE, poses), 200)
        write_nifti(tmp_path / "pet.nii", DynamicImage(frames, PLANE.affine, FRAMES, {"Units": "Bq/mL"}))
        assert pgdk("denoise", tmp_path / "pet.nii", "--rounds", 1, "-o", tmp_path / "out.nii", "--overwrite").code == 0
        return frames

    frames = run(MOVED)
    aligned = pb.load(tmp_path / "out_realigned.nii")
    np.testing.assert_array_equal(aligned.data[..., :6], frames[..., :6])
    assert late_error_db(aligned.data) < late_error_db(frames) - 8
    known = aligned.acquisition
    assert known.frames.end[-1] == 1080 and known.unit == "Bq/mL" and known.motion_correction
    assert known.denoising is None and known.temporal_denoising is None
    run(STILL)
    assert {file.name for file in tmp_path.glob("out*")} == {"out.nii", "out.json", "out_report.html"}


def test_what_left_the_field_of_view_is_nan_and_named():
    poses = poses_from({8: pose((4 * PLANE.voxel_size[0], 0, 0))})
    frames = counted(head(PLANE, poses))[:32]
    result = denoise(DynamicImage(frames, PLANE.affine), **SMALL_KERNEL)
    is_unseen = np.zeros(frames.shape, bool)
    is_unseen[28:, :, :, 8:] = True
    image = result.image
    assert np.array_equal(np.isnan(image), is_unseen) and np.array_equal(np.isnan(result.noisy), is_unseen)
    assert image[28:, :, :, :8].mean() == pytest.approx(TRUTH[28:32, :, :, :8].mean(), rel=0.05)
    assert image[26:28, :, :, 8:].mean() == pytest.approx(TRUTH[26:28, :, :, 8:].mean(), rel=0.05)
    assert "of the body left the field of view" in motion_finding(result).text
    assert not any(finding.ok is False for finding in findings(Run(result)))


@pytest.mark.parametrize("iterations", [4, 14])  # the moved frames start anew, or go on
def test_a_mu_map_moves_with_the_head_and_factors_stay_put(iterations):
    poses = poses_from({8: pose((2, -1.5, 0))})
    P = pb.LineProjector(*parallel_lines(48), PLANE).for_many_frames()
    mu = 0.04 * (head(PLANE, poses, change=0) > 0.25)  # as much across this head as across a human one
    survival = np.exp(-P(mu))
    counts = 100 * survival * np.maximum(P(head(PLANE, poses)), 0) * FRAMES.duration
    scan = pb.SinogramScan(P, counts, FRAMES, factors=100 * survival[..., 0])

    def tilt_and_note():
        result = pb.reconstruct(scan, method="osem", motion=poses, iterations=iterations)
        image = np.nan_to_num(result.image)
        halves = [image[side, ..., 8:].sum() / TRUTH[side, ..., 8:].sum() for side in (np.s_[:24], np.s_[24:])]
        return abs(halves[0] - halves[1]), result.record["motion_correction"]

    tilt, note = tilt_and_note()
    assert tilt > 0.05 and "Attenuation stays put" in note
    scan.mu_map = MuMap(mu[..., 0], PLANE.affine)
    tilt, note = tilt_and_note()
    assert tilt < 0.01 and "Attenuation moves" in note


@pytest.mark.filterwarnings("ignore:the result disagrees")  # without noise, any difference is significant
def test_hot_spots_keep_their_height_when_the_head_moves_by_half_a_voxel(at_rest):
    poses = poses_from({1: pose((VOXEL_MM / 2, VOXEL_MM / 2, 0))}, 2)
    P = pb.LineProjector(*parallel_lines(48), PLANE).for_many_frames()
    activity = head(PLANE, poses, change=0)
    scan = pb.SinogramScan(P, 1000 * np.maximum(P(activity), 0), pb.Frames.parse("2x1000"))
    image = pb.reconstruct(scan, kernel=at_rest.kernel, motion=poses).image
    peaks = image[activity[..., 0] > np.quantile(activity[..., 0], 0.99)].mean(0)
    assert peaks[1] == pytest.approx(peaks[0], rel=0.025)  # EM alone raises them by 5%
